"""The foot of the dock: messages, and under them the main button or the progress of the job at hand."""

from collections.abc import Callable
from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFrame, QLabel, QProgressBar, QPushButton, QSizePolicy, QStackedWidget

from napari_mmtest.study import State, pipeline
from napari_mmtest.widgets.common._controls import Text, boxed, card, column, on_button, row
from napari_mmtest.widgets.common._pane import Pane
from napari_mmtest.widgets.common._theme import restyle
from napari_mmtest.widgets.session._notices import Notice
from napari_mmtest.widgets.session._session import Session

_SLOT_HEIGHT = 30
_MOST_LETTERS_IN_A_ROW = 40


class Footer(Pane):
    """The main button is the dock's last row, so that it stays where it is whatever comes and goes above it."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._cards = column()
        self._run_wanted = True
        self.run = self.button(
            "Run MM-test",
            "Find the genes that vary in space, then the domains that they mark.",
            session.runs.run_what_is_due,
            main=True,
        )
        self.step = QLabel()
        self.step.setTextFormat(Qt.TextFormat.PlainText)
        self.step.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.bar = QProgressBar()
        self.bar.setRange(0, 1000)
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(6)
        self.cancel = self.button("Cancel", "", self._cancel)
        self.cancel.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self._progress = boxed(row(column(self.step, self.bar, spacing=2), self.cancel, spacing=8))
        self._slot = QStackedWidget()
        self._slot.addWidget(self.run)
        self._slot.addWidget(self._progress)
        self._slot.setFixedHeight(_SLOT_HEIGHT)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Minimum)
        self.setLayout(column(self._cards, self._slot))
        self.layout().setContentsMargins(6, 2, 6, 4)
        session.notices.changed.connect(self._show_notices)
        session.jobs.changed.connect(self._show_progress)
        session.jobs.progressed.connect(self._show_progress)
        self._show_notices()
        self._show_progress()

    def want_run(self, wanted: bool) -> None:
        """Say whether the tab in sight has a use for the main button."""
        self._run_wanted = wanted
        self._show_progress()

    def show_nothing(self) -> None:
        self._show_progress()

    def show_state(self, state: State) -> None:
        step = self.session.runs.next_step
        self.run.setText(f"Find {step.name}" if step and step is not pipeline.TEST else "Run MM-test")
        restyle(self.run, "main", step is not None)
        self._show_progress()

    def _cancel(self) -> None:
        session, job = self.session, self.session.jobs.foremost
        if job is not None:
            session.jobs.cancel_foremost()
            if not session.jobs.is_running("view"):
                session.display.give_up_view()
            session.notices.say(f"Cancelled: {job.title}.")
            session.changed.emit()

    def _show_progress(self) -> None:
        job = self.session.jobs.foremost
        self._slot.setVisible(job is not None or (self._run_wanted and self.session.state is not None))
        self._slot.setCurrentWidget(self.run if job is None else self._progress)
        if job is not None:
            text = f"{job.title}: {job.message}" if job.message else f"{job.title}…"
            self.step.setText(self.step.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, self.step.width()))
            self.bar.setValue(int(1000 * job.fraction))

    def _show_notices(self) -> None:
        while item := self._cards.takeAt(0):
            item.widget().hide()
            item.widget().deleteLater()
        for notice in self.session.notices.shown:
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
            answers[-1].clicked.connect(partial(self._answer, notice, action))
        if notice.details:
            answers.append(copy := QPushButton("Copy details"))
            copy.setToolTip("For a bug report: the versions and where it went wrong, but none of your data.")
            copy.clicked.connect(partial(_copy, notice.details, copy))
        for answer in answers:
            answer.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        in_a_row = len(answers) * max((len(answer.text()) for answer in answers), default=0) <= _MOST_LETTERS_IN_A_ROW
        top = row(Text(notice.text, notice.tone), close)
        top.setStretch(0, 1)
        top.setAlignment(close, Qt.AlignmentFlag.AlignTop)
        return card(column(top, *([row(*answers)] if answers and in_a_row else answers), margin=6))

    def _answer(self, notice: Notice, action: Callable[[], object] | None, *_: object) -> None:
        if action is None or notice is not self.session.notices.offer:
            self.session.notices.dismiss(notice)
        if action is not None:
            self.session.attempt(action)


def _copy(details: str, button: QPushButton, *_: object) -> None:
    QApplication.clipboard().setText(details)
    button.setText("Copied")
