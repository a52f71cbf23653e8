"""Results that follow from a state with no further choice. Each is computed once, when first asked for."""

from napari_mmtest.study.model._derived._domains import (
    domain_table,
    enrichment,
    gene_domains,
    has_profile,
    has_surface,
    markers,
    overlap,
    profile,
    suggested_names,
    surface,
)
from napari_mmtest.study.model._derived._neighbours import (
    features,
    has_neighbourhood,
    neighbourhood,
    neighbourhood_beta,
)
from napari_mmtest.study.model._derived._quality import slice_quality, would_drop

__all__ = [
    "domain_table",
    "enrichment",
    "features",
    "gene_domains",
    "has_neighbourhood",
    "has_profile",
    "has_surface",
    "markers",
    "neighbourhood",
    "neighbourhood_beta",
    "overlap",
    "profile",
    "slice_quality",
    "suggested_names",
    "surface",
    "would_drop",
]
