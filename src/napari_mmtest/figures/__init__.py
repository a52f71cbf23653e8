"""Pictures of a study: figures and plots, on the screen or in a file.

`render` draws a scene with no OpenGL and `page` lays the panels out; the preview takes the same way. Names load on
first use, and matplotlib and numba with them. They are listed in ``__init__.pyi``.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
