"""Domains: clustering the spots by the selected genes, and the markers, surfaces and embedding that describe them."""

from napari_mmtest._core.cache import Cache
from napari_mmtest._core.data.tested import made_from
from napari_mmtest.domains._find import find_domains, keep_users_column, labels_digest
from napari_mmtest.domains._spatial import spatial_neighbours
from napari_mmtest.domains.anatomy._description import AUTO_METHOD, AUTO_SHIFTS
from napari_mmtest.domains.anatomy._tree import DomainTree
from napari_mmtest.domains.clustering._cluster import KMEANS_COMPONENTS, Clustering, cluster, split
from napari_mmtest.domains.clustering._components import N_COMPONENTS, Z_CLIP
from napari_mmtest.domains.clustering._embed import embed
from napari_mmtest.domains.clustering._neighbours import N_NEIGHBOURS
from napari_mmtest.domains.clustering._refine import SPATIAL_NEIGHBOURS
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

__all__ = [
    "AUTO_IGNORES",
    "AUTO_METHOD",
    "AUTO_SHIFTS",
    "KMEANS_COMPONENTS",
    "METHODS",
    "METHOD_TITLES",
    "N_COMPONENTS",
    "N_NEIGHBOURS",
    "SPATIAL_NEIGHBOURS",
    "Z_CLIP",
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
    "keep_users_column",
    "labels_digest",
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
