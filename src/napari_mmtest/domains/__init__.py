"""Domains: clustering the spots by the selected genes, and the markers, surfaces and embedding that describe them."""

from napari_mmtest.domains._cluster import Clustering, cluster, split
from napari_mmtest.domains._compare import overlap, similar_genes
from napari_mmtest.domains._embed import embed
from napari_mmtest.domains._find import find_domains
from napari_mmtest.domains._markers import best_matches, enrichment, markers
from napari_mmtest.domains._mesh import Surface
from napari_mmtest.domains._profile import Profile, profile
from napari_mmtest.domains._settings import METHODS, DomainSettings
from napari_mmtest.domains._space import Cache
from napari_mmtest.domains._surface import surface, volumes

__all__ = [
    "METHODS",
    "Cache",
    "Clustering",
    "DomainSettings",
    "Profile",
    "Surface",
    "best_matches",
    "cluster",
    "embed",
    "enrichment",
    "find_domains",
    "markers",
    "overlap",
    "profile",
    "similar_genes",
    "split",
    "surface",
    "volumes",
]
