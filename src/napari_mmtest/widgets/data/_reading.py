"""Each guess that was made in reading the data, as a drop-down to correct it."""

from functools import partial
from typing import Any

from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import boxed, column, form
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session


class ReadChoices(Pane):
    def __init__(self, session: Session, *, in_sight: bool) -> None:
        """Show the few guesses that stay `in_sight`, or else all the others."""
        super().__init__(session)
        self._in_sight = in_sight
        self.controls: dict[str, Any] = {}
        self._choices: Any = None
        self._body = boxed(column())
        self.setLayout(column(self._body))

    def show_state(self, state: State) -> None:
        prominent = {"pieces"} if state.dataset.microns_per_unit and state.dataset.unit == "px" else {"pieces", "unit"}
        choices = [choice for choice in state.dataset.choices if (choice.field in prominent) == self._in_sight]
        if choices != self._choices:
            self._choices = choices
            self.controls = {
                choice.field: self.choice(
                    {choice.value: str(choice.value)} | dict(choice.alternatives),
                    "",
                    None,
                    partial(self._correct, choice.field),
                )
                for choice in choices
            }
            body = boxed(form(*((choice.label, self.controls[choice.field]) for choice in choices)))
            self.layout().replaceWidget(self._body, body)
            self._body.hide()
            self._body.deleteLater()
            self._body = body
        if not self.session.jobs.is_running("open"):
            for choice in choices:
                self.controls[choice.field].value = choice.value

    def _correct(self, field: str, value: Any) -> None:
        self.session.documents.reread(**{field: value})
