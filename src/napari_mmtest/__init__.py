"""Spatially variable genes and 3D domains by the MM-test.

The names in ``__all__``, listed in ``__init__.pyi``, are the public interface. Sub-packages are internal and may
change between releases. Functions load on first use, so that importing the package costs napari's start-up nothing.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
