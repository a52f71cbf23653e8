"""What the session tells the user."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from qtpy.QtCore import QObject, Signal

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.log import report_bug

Action = tuple[str, Callable[[], object]]
Tone = Literal["plain", "warning", "error"]

_log = logging.getLogger("napari_mmtest")


@dataclass(frozen=True, eq=False)
class Notice:
    text: str
    tone: Tone = "plain"
    actions: Sequence[Action] = ()
    holds: Callable[[], bool] = lambda: True  #: once this is false, the notice and its buttons are taken away
    details: str = ""  #: for a bug report; offered by a button that copies it


def describe_error(error: Exception, action: str = "") -> Notice:
    """Put an error into a sentence. `action` is what was being done, as in "saving the figure"."""
    if isinstance(error, InputError):
        return Notice(str(error), "error")
    if isinstance(error, MemoryError):
        lead = f"The computer ran out of memory while {action}." if action else "The computer ran out of memory."
        return Notice(f"{lead} Close other programs, or leave out some slices.", "error")
    _log.error("Unexpected error", exc_info=error)
    report = report_bug(error, action)
    return Notice(report.message, "error", details=report.details)


class Notices(QObject):
    """Holds the latest message, an offer that stays until it is answered, and failures that must not be missed."""

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.latest: Notice | None = None
        self.offer: Notice | None = None
        self.pinned: dict[str, Notice] = {}

    @property
    def shown(self) -> list[Notice]:
        return [notice for notice in (self.offer, *self.pinned.values(), self.latest) if notice is not None]

    def say(
        self, text: str, tone: Tone = "plain", actions: Sequence[Action] = (), holds: Callable[[], bool] = lambda: True
    ) -> None:
        self.latest = Notice(text, tone, actions, holds)
        self.changed.emit()

    def show_error(self, error: Exception) -> None:
        self.latest = describe_error(error)
        self.changed.emit()

    def make_offer(self, offer: Notice | None) -> None:
        self.offer = offer
        self.changed.emit()

    def pin(self, topic: str, notice: Notice | None) -> None:
        """Show a notice that later messages do not replace, or with None take the topic's away."""
        self.dismiss(self.pinned.get(topic))
        if notice is not None:
            self.pinned[topic] = notice
            self.changed.emit()

    def clear(self) -> None:
        self.dismiss(self.latest)

    def dismiss(self, notice: Notice | None) -> None:
        if notice is not None:
            self.latest = None if notice is self.latest else self.latest
            self.offer = None if notice is self.offer else self.offer
            self.pinned = {topic: other for topic, other in self.pinned.items() if other is not notice}
            self.changed.emit()

    def follow(self) -> None:
        for notice in self.shown:
            if not notice.holds():
                self.dismiss(notice)
