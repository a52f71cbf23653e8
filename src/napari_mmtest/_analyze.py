"""`analyze`: the window's main button, on an AnnData."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from napari_mmtest import io
from napari_mmtest._core import keys
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest.study import DataSource, State, Study, analysis, opening, pipeline, wording, write_results

if TYPE_CHECKING:
    from anndata import AnnData

_PRECOMPUTED = "precomputed"
_SHARES = {"test": (0.2, 0.6), "domains": (0.6, 0.9), "patterns": (0.9, 1.0)}


def analyze(
    adata: "AnnData",
    *,
    beta: float | Literal["auto", "all"] = "all",
    family: str = "negative_binomial",
    fdr: float = 0.05,
    adjust_depth: bool | Literal["total"] = True,
    slices: str | None = None,
    rule: str = "knockoff+",
    knockoff_draws: int | None = None,
    min_spots: int = 10,
    exact: bool = False,
    distance: str | np.ndarray = "position",
    histology_weight: float = 0.5,
    method: str | None = None,
    resolution: float | None = None,
    n_domains: int | None = None,
    smoothing: float | None = None,
    remove_slice_shifts: bool = False,
    top_genes: int | None = None,
    key_added: str = keys.DOMAIN,
    exclude_genes: Iterable[str] | Iterable[bool] | None = None,
    patterns: bool = True,
    n_patterns: int | None = None,
    align: bool = False,
    min_counts: int | None = None,
    min_genes: int | None = None,
    max_mito: float | None = None,
    drop_margin: bool = False,
    skip_mito_ribo_hb: bool = False,
    leave_out: Iterable[str] | Iterable[bool] | None = None,
    only_domains: Iterable[str] | None = None,
    seed: int = 0,
    layer: str | None = None,
    spatial_key: str | None = None,
    slice_key: str | None = None,
    client: Any = None,
    n_threads: int | None = None,
    progress: Progress | None = None,
) -> None:
    """Find the genes that vary in space, the domains and the genes' patterns, as the window's main button does.

    The data is understood as `read` would: the counts, positions and slices are looked for, and control probes and
    spots flagged as off the tissue take no part. Whatever needs your attention is raised as a `UserWarning`. No spot
    or gene is removed from `adata`.

    Parameters
    ----------
    adata
        Spots by genes, with counts and positions. The matrix may be dense or sparse, in memory or on disk.
    beta, family, fdr, adjust_depth, rule, knockoff_draws, min_spots, exact, distance, histology_weight
        As in `mm_test`, but each gene is tested at every scale unless `beta` is given.
    slices
        ``"stack"`` or ``"separate"``. By default a stack, unless the slices do not lie on one another or are separate
        samples: then each is tested on its own, with a warning.
    method
        As in `find_domains`. By default ``"auto"``, or ``"louvain"`` if `resolution` or `smoothing` is given.
    resolution, n_domains, smoothing, remove_slice_shifts, top_genes, key_added, exclude_genes
        As in `find_domains`.
    patterns, n_patterns
        Whether to group the selected genes as `find_patterns` does, and into how many patterns.
    align
        Register the slices first, as `align_slices` does.
    min_counts, min_genes
        Leave out spots with fewer counts, or with fewer genes detected.
    max_mito
        Leave out spots in which mitochondrial genes have a higher share of the counts, from 0 to 1.
    drop_margin
        Leave out a margin of low counts around the tissue, if there is one and the data has no tissue flag.
    skip_mito_ribo_hb
        Find domains and patterns without mitochondrial, ribosomal and haemoglobin genes. They are still tested.
    leave_out
        Spots to leave out: their names, or True or False for each spot.
    only_domains
        Analyse only the spots that have one of these names in ``obs["domain"]``, such as the hippocampus alone.
    seed
        Fixes the knockoffs and the clustering.
    layer, spatial_key, slice_key
        Where the counts, positions and slices are.
    client, n_threads
        As in `mm_test`.
    progress
        Called with the share done and a few words. If it raises `Cancelled`, nothing is written.

    Returns
    -------
    None
        Writes the fields of `mm_test`, `find_domains` and `find_patterns`. Spots that took no part have no domain.
        If no gene is selected, there are no domains or patterns, and a warning says so. Where they apply, also:

        ``obs["mm_included"]``, ``obs["mm_left_out"]``
            The spots that passed quality control, and those named by `leave_out` or `only_domains`.
        ``uns["mm_quality"]``
            The settings of the quality control.
        ``obsm["spatial_aligned"]``
            The positions after `align`.

    Raises
    ------
    InputError
        If the data or a setting cannot be used.

    Examples
    --------
    >>> import napari_mmtest as mm
    >>> adata = mm.simulated_brain(n_spots=2_000, n_genes=600, n_slices=4)
    >>> mm.analyze(adata, n_domains=5)
    >>> adata.obs["domain"].nunique()
    5
    >>> top_genes = adata.var.sort_values("mm_rank").head(10)
    """
    given = {name: value for name, value in locals().items() if value is not None}
    given["distance"] = distance if isinstance(distance, str) else _PRECOMPUTED
    pipeline.check_options(given)
    if not isinstance(key_added, str) or not key_added or "/" in key_added or key_added == (slice_key or keys.SLICE):
        raise InputError(f"key_added cannot be {key_added!r}. Set it to a name without a slash, and not the slices'.")
    if adata.is_view and adata.isbacked:
        raise InputError("Results cannot be stored in a part of a file on disk. Call .to_memory() on it first.")

    source = DataSource(_understood(adata, layer, spatial_key, slice_key, subprogress(progress, 0, 0.05)))
    source.measure_spots(subprogress(progress, 0.05, 0.1))
    state = opening.default_state(source)
    if exclude_genes is not None:
        state = replace(state, excluded_genes=_columns(state, _marked(exclude_genes, adata.var_names, "exclude_genes")))
    study = Study(state)
    pipeline.set_options(study, given)
    if not source.dataset.is_counts and study.current.test.counts:
        raise InputError("These values are not counts. Pass family='gaussian' to test them, or use the raw counts.")
    if leave_out is not None:
        pipeline.leave_out(study, _marked(leave_out, adata.obs_names, "leave_out")[source.dataset.rows])
    if only_domains is not None:
        pipeline.keep_only_domains(study, [only_domains] if isinstance(only_domains, str) else only_domains)
    if align:
        study.set_stack(analysis.align(study.current, subprogress(progress, 0.1, 0.2)), "aligning")

    distances = None if isinstance(distance, str) else _between_included(distance, study.current)
    how = {"client": client, "n_threads": n_threads, "distances": distances}
    for step in pipeline.main_steps(study, skip=() if patterns else (pipeline.PATTERNS,)):
        report = subprogress(progress, *_SHARES[step.name])
        step.apply(study, step.work(study.current, report, **(how if step is pipeline.TEST else {})))
    subprogress(progress, 0, 1)(1.0, "Done")
    state = study.current
    write_results(state, adata, key_added)
    adata.uns[keys.TEST].update(_places(state, spatial_key))
    said = [note.text for note in source.dataset.notes if note.warning] + wording.without_effect(state)
    if (offer := wording.margin_offer(state)) is not None:
        said.append(f"{offer} Pass drop_margin=True to leave them out.")
    if state.separate_because:
        said.append(state.separate_because + " Pass align=True, or slices='stack' as they lie." * state.can_align)
    for sentence in filter(None, [*said, analysis.why_no_domains(state)]):
        warnings.warn(sentence, stacklevel=2)


def _understood(
    adata: "AnnData", layer: str | None, spatial_key: str | None, slice_key: str | None, progress: Progress
) -> "io.Dataset":
    if spatial_key not in (None, keys.ALIGNED) and keys.ALIGNED in adata.obsm:
        adata = io.shallow_copy(adata)
        del adata.obsm[keys.ALIGNED]
    options = io.ReadOptions(
        matrix=layer and f"layers/{layer}", positions=spatial_key and f"obsm/{spatial_key}", slice_column=slice_key
    )
    dataset = io.open_anndata(adata, options.over(_settled_by_read(adata)), progress=progress)
    # What `read` found out about the slices cannot be seen again in what it returned.
    known = adata.uns.get(keys.READING, {}).get("separate_samples", "") if slice_key in (None, keys.SLICE) else ""
    return replace(dataset, separate_samples=dataset.separate_samples or str(known))


def _settled_by_read(adata: "AnnData") -> "io.ReadOptions":
    """Where the data came from `read`, keep to what that was told or guessed, in place of guessing again."""
    record = adata.uns.get(keys.READING, {})
    if "options" not in record:
        return io.ReadOptions()
    read = io.ReadOptions.from_json(record["options"])
    return io.ReadOptions(
        matrix=None if record.get("is_counts", True) else "X",  # Counts may have been moved to a layer since.
        gene_names="index",
        slice_column=keys.SLICE if keys.SLICE in adata.obs else None,
        z="depth" if read.z == "depth" else None,
        **{name: getattr(read, name) for name in ("controls", "off_tissue", "pieces", "z_levels")},
    )


def _places(state: State, spatial_key: str | None) -> dict[str, str]:
    """Where the data was found, for `find_domains` and `find_patterns` to follow."""
    options, aligned = state.dataset.options, state.stack.moved or keys.ALIGNED in state.source.adata.obsm
    places = {
        "layer": (options.matrix or "").partition("layers/")[2],
        "spatial_key": "" if aligned else spatial_key or (options.positions or "").partition("obsm/")[2],
        "slice_key": options.slice_column or "",
    }
    return {name: key for name, key in places.items() if key}


def _marked(given: Iterable[Any], names: Any, option: str) -> np.ndarray:
    """Turn names, or True or False for each, into a mask."""
    values = np.array([given] if isinstance(given, str) else list(given))
    if values.dtype != bool:
        if unknown := [name for name in values.tolist() if name not in names]:
            raise InputError(f"{option} names {unknown[0]!r}, which is not in the data. Check its spelling.")
        return np.asarray(names.isin(values))
    if values.shape != names.shape:
        raise InputError(f"{option} has {values.size:,} values, not {len(names):,}. Give one for each, or give names.")
    return values


def _columns(state: State, marked: np.ndarray) -> tuple[int, ...]:
    columns = state.dataset.columns
    return tuple(np.flatnonzero(marked[columns] & (columns >= 0)).tolist())


def _between_included(distances: Any, state: State) -> np.ndarray:
    n = state.dataset.original.n_obs
    if sparse.issparse(distances) or np.shape(distances) != (n, n):
        raise InputError(f"A matrix of distances must be full and {n:,} x {n:,}. Give one, or an embedding in obsm.")
    rows = state.dataset.rows[state.stacked.rows]
    return np.asarray(distances) if len(rows) == n else np.asarray(distances)[np.ix_(rows, rows)]
