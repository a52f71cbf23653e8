"""The Data tab."""

from napari_mmtest.widgets.data._tab import DataTab

__all__ = ["DataTab"]
