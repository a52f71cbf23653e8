"""The foot of the dock: messages, and the progress of the job at hand."""

from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QLabel, QProgressBar, QPushButton, QSizePolicy, QWidget

from napari_mmtest.widgets.common._controls import Text, boxed, column, on_button, row
from napari_mmtest.widgets.session._notices import Notice
from napari_mmtest.widgets.session._session import Session


class Footer(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._cards = column()
        self.step = QLabel()
        self.step.setTextFormat(Qt.TextFormat.PlainText)
        self.step.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.bar = QProgressBar()
        self.bar.setRange(0, 1000)
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(6)
        self.cancel = QPushButton("Cancel")
        self.cancel.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.cancel.clicked.connect(self._cancel)
        self._progress = boxed(row(column(self.step, self.bar, spacing=2), self.cancel, spacing=8))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Minimum)
        self.setLayout(column(self._cards, self._progress, margin=4))
        session.notices.changed.connect(self._show_notices)
        session.jobs.changed.connect(self._show_progress)
        session.jobs.progressed.connect(self._show_progress)
        self._show_notices()
        self._show_progress()

    def _cancel(self) -> None:
        session, job = self._session, self._session.jobs.foremost
        if job is not None:
            session.jobs.cancel_foremost()
            if not session.jobs.is_running("view"):
                session.display.give_up_view()
            session.notices.say(f"Cancelled: {job.title}.")
            session.changed.emit()

    def _show_progress(self) -> None:
        job = self._session.jobs.foremost
        self._progress.setVisible(job is not None)
        if job is not None:
            words = f"{job.title}: {job.message}" if job.message else f"{job.title}…"
            self.step.setText(self.step.fontMetrics().elidedText(words, Qt.TextElideMode.ElideRight, self.step.width()))
            self.bar.setValue(int(1000 * job.fraction))

    def _show_notices(self) -> None:
        while item := self._cards.takeAt(0):
            item.widget().hide()
            item.widget().deleteLater()
        for notice in (self._session.notices.offer, self._session.notices.latest):
            if notice is not None:
                self._cards.addWidget(self._card(notice))

    def _card(self, notice: Notice) -> QFrame:
        close = QPushButton("×")
        close.setProperty("fold", True)
        close.setFixedWidth(14)
        close.setToolTip("Dismiss")
        close.clicked.connect(partial(self._answer, notice, None))
        answers = []
        for label, action in notice.actions:
            answers.append(QPushButton(on_button(label)))
            answers[-1].setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            answers[-1].clicked.connect(partial(self._answer, notice, action))
        in_a_row = sum(len(label) for label, _ in notice.actions) <= 36
        words = row(Text(notice.text, notice.tone), close)
        words.setStretch(0, 1)
        words.setAlignment(close, Qt.AlignmentFlag.AlignTop)
        layout = column(words, *([row(*answers)] if answers and in_a_row else answers), margin=6)
        card = QFrame()
        card.setProperty("card", True)
        card.setLayout(layout)
        return card

    def _answer(self, notice: Notice, action: object, *_: object) -> None:
        if action is None or notice is not self._session.notices.offer:
            self._session.notices.dismiss(notice)
        if callable(action):
            self._session.attempt(action)
