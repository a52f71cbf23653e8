"""Keeping Python itself from stalling the window while jobs run."""

import gc
import sys

# A busy Python thread keeps the interpreter for 5 ms each time that the window lets go of it, and drawing lets go
# hundreds of times a frame.
_SWITCH_SECONDS = 0.0002
_NEVER = 2**30
# Each collection of the middle generation stands for some 7,000 lasting objects. Only loading code makes this many.
_MANY_COLLECTIONS = 30


class InterpreterTuning:
    """Short thread switches, and no full garbage collection, while there are jobs.

    A full collection walks every object of napari and numba with all threads stopped, for up to 0.7 s. Importing and
    compiling set off several. So they are put off, and what such a job leaves is exempted from later ones.
    """

    def __init__(self) -> None:
        self._usual: tuple[float, tuple[int, int, int]] | None = None
        self._collections = 0
        self._frozen = False

    def begin(self) -> None:
        if self._usual is None:
            self._usual, self._collections = (sys.getswitchinterval(), gc.get_threshold()), gc.get_count()[2]
            sys.setswitchinterval(_SWITCH_SECONDS)
            gc.set_threshold(*gc.get_threshold()[:2], _NEVER)

    def end(self) -> None:
        if self._usual is not None:
            if gc.get_count()[2] - self._collections > _MANY_COLLECTIONS:
                gc.freeze()
                self._frozen = True
            (switch, thresholds), self._usual = self._usual, None
            sys.setswitchinterval(switch)
            gc.set_threshold(*thresholds)

    def release(self) -> None:
        """End the exemption. Data that was open at the time is part of it, and could never be freed."""
        if self._frozen:
            self._frozen = False
            gc.unfreeze()
