"""What the session tells the user."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from qtpy.QtCore import QObject, Signal

from napari_mmtest._core.errors import InputError

Action = tuple[str, Callable[[], object]]

_log = logging.getLogger("napari_mmtest")


@dataclass(frozen=True, eq=False)
class Notice:
    text: str
    tone: Literal["plain", "warning", "error"] = "plain"
    actions: Sequence[Action] = ()


class Notices(QObject):
    """Holds the latest message, and beside it an offer that stays until it is answered."""

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.latest: Notice | None = None
        self.offer: Notice | None = None

    def say(
        self, text: str, tone: Literal["plain", "warning", "error"] = "plain", actions: Sequence[Action] = ()
    ) -> None:
        self.latest = Notice(text, tone, actions)
        self.changed.emit()

    def make_offer(self, offer: Notice | None) -> None:
        self.offer = offer
        self.changed.emit()

    def clear(self) -> None:
        self.dismiss(self.latest)

    def dismiss(self, notice: Notice | None) -> None:
        if notice is not None:
            self.latest = None if notice is self.latest else self.latest
            self.offer = None if notice is self.offer else self.offer
            self.changed.emit()

    def complain(self, error: Exception) -> None:
        """Show an error as a sentence. The traceback of one that is not the user's goes to the log."""
        if isinstance(error, InputError):
            self.say(str(error), "error")
        elif isinstance(error, MemoryError):
            self.say("The computer ran out of memory. Close other programs, or leave out some slices.", "error")
        else:
            _log.error("Unexpected error", exc_info=error)
            self.say(f"That did not work, through a fault in napari-mmtest ({type(error).__name__}: {error}).", "error")
