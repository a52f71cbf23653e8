"""Domains: clustering the spots by the selected genes, and the markers, surfaces and embedding that describe them."""

from napari_mmtest._core.cache import Cache
from napari_mmtest.domains._find import find_domains, made_from
from napari_mmtest.domains._spatial import spatial_neighbours
from napari_mmtest.domains.anatomy._tree import DomainTree
from napari_mmtest.domains.clustering._cluster import Clustering, cluster, split
from napari_mmtest.domains.clustering._embed import embed
from napari_mmtest.domains.clustering._settings import (
    AUTO_IGNORES,
    METHOD_TITLES,
    METHODS,
    DomainSettings,
    default_method,
)
from napari_mmtest.domains.markers._compare import overlap, similar_genes
from napari_mmtest.domains.markers._markers import best_matches, enrichment, rank_markers
from napari_mmtest.domains.markers._profile import Profile, profile
from napari_mmtest.domains.surfaces._mesh import Surface
from napari_mmtest.domains.surfaces._surface import surface, volumes

markers = rank_markers

__all__ = [
    "AUTO_IGNORES",
    "METHODS",
    "METHOD_TITLES",
    "Cache",
    "Clustering",
    "DomainSettings",
    "DomainTree",
    "Profile",
    "Surface",
    "best_matches",
    "cluster",
    "default_method",
    "embed",
    "enrichment",
    "find_domains",
    "made_from",
    "overlap",
    "profile",
    "rank_markers",
    "similar_genes",
    "spatial_neighbours",
    "split",
    "surface",
    "volumes",
]
