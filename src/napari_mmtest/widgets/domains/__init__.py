"""The Domains tab."""

from napari_mmtest.widgets.domains._tab import DomainsTab

__all__ = ["DomainsTab"]
