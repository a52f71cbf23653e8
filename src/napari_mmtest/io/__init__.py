"""Files to a checked AnnData and back.

Reading goes one way. `discover` says what each file is, `formats` reads it, `combine` makes one AnnData of them, and
`interpret` chooses its counts, positions, genes and slices. `_load` and `_dataset` run these steps in order.
Names load on first use, because napari calls `can_open` on its main thread.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
