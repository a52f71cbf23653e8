"""Names of the AnnData fields that the package reads and writes."""

# obsm
SPATIAL = "spatial"
ALIGNED = "spatial_aligned"
HISTOLOGY = "X_histology"
UMAP = "X_mm_umap"
PATTERN_SCORES = "X_mm_patterns"

# obs
SLICE = "slice"
DOMAIN = "domain"
DOMAIN_BEFORE = "domain_before"
DOMAIN_CONFIDENCE = "domain_confidence"
DEPTH = "mm_depth"
TRUE_DOMAIN = "true_domain"

# var
STATISTIC = "mm_statistic"
QVALUE = "mm_qvalue"
SELECTED = "mm_selected"
RANK = "mm_rank"
DISPERSION = "mm_dispersion"
SPATIAL_SHARE = "mm_spatial_share"
SCALE = "mm_scale"
EFFECT = "mm_effect"
PATTERN = "mm_pattern"
GENE_DOMAIN = "mm_domain"
GENE_IDS = "gene_ids"
FEATURE_TYPES = "feature_types"
IN_ALL_SLICES = "in_all_slices"
TRUE_SPATIAL = "true_spatial"
TRUE_MARKER_OF = "true_marker_of"

# uns
IMAGES = "spatial"
DOMAIN_COLORS = "domain_colors"
TEST = "mm_test"
DOMAINS = "mm_domains"
PATTERNS = "mm_patterns"
ALIGNMENT = "mm_alignment"
READING = "mm_read"
SOURCE = "mm_source"
ALL_GENES = "mm_genes"
STUDY = "mm_study"
UNIT = "spatial_unit"
SIMULATED = "simulated"

#: The values of `UNIT` that are true lengths, each in µm.
MICRONS: dict[str | None, float] = {"µm": 1.0, "mm": 1000.0}
