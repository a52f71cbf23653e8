"""What leaves the program besides pictures: tables, meshes, a movie, the methods, a script and a web page.

Names load on first use. They are listed in ``__init__.pyi``.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
