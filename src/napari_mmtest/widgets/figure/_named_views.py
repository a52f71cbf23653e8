"""Named views: a camera, a colouring and what is shown, to come back to or to make panels of."""

from itertools import count

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLineEdit, QListWidget, QSizePolicy

from napari_mmtest.study import State
from napari_mmtest.widgets.common._controls import column, row, set_enabled, tip
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.session._session import Session

_ROWS_IN_SIGHT = 5


class NamedViews(Pane):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.name = QLineEdit()
        self.name.returnPressed.connect(self.handler(self._keep))
        self.keep = self.button("Keep", "Keep the camera, the colouring and what is shown under this name.", self._keep)
        self.forget = self.button("Forget", "Remove the view that is picked in the list.", self._forget)
        self.list = QListWidget()
        self.list.setToolTip(tip("Click a view to go back to it."))
        self.list.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setStyleSheet("QListWidget::item:selected { background: #1d6fd1; color: white; }")
        for signal in (self.list.itemClicked, self.list.itemActivated):
            signal.connect(self.handler(lambda item: self._restore(self.list.row(item))))
        self.list.currentRowChanged.connect(lambda _: self._offer_forget())
        self.setLayout(column(row(self.name, self.keep, self.forget), self.list))

    def show_state(self, state: State) -> None:
        names = [saved.name for saved in state.saved_views]
        if names != [self.list.item(i).text() for i in range(self.list.count())]:
            self.list.clear()
            self.list.addItems(names)
            self.list.setFixedHeight(max(0, self.list.sizeHintForRow(0)) * min(len(names), _ROWS_IN_SIGHT) + 8)
        self.list.setVisible(bool(names))
        self.name.setPlaceholderText(next(name for i in count(1) if (name := f"View {i}") not in names))
        self._offer_forget()

    def _offer_forget(self) -> None:
        set_enabled(self.forget, None if self.list.currentRow() >= 0 else "Pick a view in the list first.")

    def _keep(self) -> None:
        self.study.save_view(self.name.text().strip() or self.name.placeholderText(), self.session.display.camera)
        self.name.clear()

    def _forget(self) -> None:
        self.study.forget_view(self.list.currentItem().text())

    def _restore(self, place: int) -> None:
        self.session.display.restore(self.study.current.saved_views[place])
