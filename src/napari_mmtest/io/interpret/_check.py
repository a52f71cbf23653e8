"""From the user's data and the options to the checked AnnData that is analysed."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from napari_mmtest._core import keys
from napari_mmtest._core.data.images import image_entries, scale_factor
from napari_mmtest._core.data.matrix import Matrix, in_memory, row_blocks
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
from napari_mmtest._core.words import counted
from napari_mmtest.io.common._matrices import check_structure, hints_of, layers_of, make_anndata, subset
from napari_mmtest.io.common._names import GENE_ID, normalized, share_matching
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._plain import plain_frame, plain_key, unique_names
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.interpret._counts import choose_matrix, incomplete_genes, matrices_of
from napari_mmtest.io.interpret._genes import gene_table, genes_in_use, lacks_symbols
from napari_mmtest.io.interpret._groupings import has_images
from napari_mmtest.io.interpret._positions import PositionSource, choose_positions, keeps_alignment
from napari_mmtest.io.interpret._slices import SpotTable, decide_slices
from napari_mmtest.io.interpret._units import choose_unit, microns_per_pixel, with_z_like_xy

if TYPE_CHECKING:
    from anndata import AnnData

_TISSUE_FLAGS = ("intissue", "undertissue", "ontissue", "istissue", "tissue", "selected", "selection")
_YES, _NO = ("1", "1.0", "true", "yes"), ("0", "0.0", "false", "no")
_MOST_COMPARED = 200  # slices, in the search for genes that some did not measure


@dataclass(frozen=True, eq=False)
class CheckedData:
    adata: "AnnData"
    rows: np.ndarray
    columns: np.ndarray
    is_counts: bool
    unit: str | None
    microns_per_unit: float | None
    has_tissue_flag: bool
    separate_samples: str


def check_anndata(original: "AnnData", options: ReadOptions, report: ReadReport, progress: Progress) -> CheckedData:
    """Build the checked AnnData, leaving `original` as it is."""
    source = hints_of(original)
    key, is_counts = choose_matrix(original, options.matrix, report, progress)
    matrix = matrices_of(original)[key]
    check_structure(matrix)
    obs = plain_frame(original.obs)
    place, positions = choose_positions(original, obs, options.positions, report)
    if not np.isfinite(positions[:, 2:]).any():
        positions = positions[:, :2]
    rows = _spots_in_use(obs, positions, options.off_tissue or source.get("off_tissue", "drop"), report)
    progress(0.1, "Checking spots and genes")

    var, columns = gene_table(original, key, options.gene_names, report)
    if share_matching(var.index, GENE_ID) > 0.9 and lacks_symbols(original):
        report.note(
            "The genes have ids and no symbols. For symbols, add a table that lists both: the run's features.tsv, "
            "a BioMart export, or the GTF that the reads were counted with."
        )
    keep = genes_in_use(var, source, options, report)
    zero_missing = _settle_missing(matrix, var.index, keep, options, report)
    genes = np.flatnonzero(keep)
    if not len(genes):
        raise InputError("No gene is shared by all slices. Check that they are of one species and name genes alike.")
    counts = subset(matrix, rows, genes, zero_missing, subprogress(progress, 0.2, 0.8))

    if is_counts and sparse.issparse(counts):
        counts = _rounded(counts)

    uns = {name: value for name, value in original.uns.items() if name != keys.UNIT}
    native = _is_native(original, obs, place, positions, source.get("positions"))
    aligned = keys.ALIGNED in original.obsm and keeps_alignment(original, obs, place)
    progress(0.8, "Arranging the slices")
    in_use = np.full(positions.shape, np.nan)
    in_use[rows] = positions[rows]
    slicing = decide_slices(SpotTable(obs, uns, in_use, matrix), options, report)
    column, slices, positions = slicing.column, slicing.slices, slicing.positions
    obs = obs if len(rows) == len(obs) else obs.iloc[rows].copy()
    pictured = isinstance(uns.get(keys.IMAGES), Mapping) and bool(uns[keys.IMAGES])
    entries = (
        _images_of(slices, obs, uns, report.settled.get("pieces") == "split" and not column)
        if pictured and native
        else {}
    )
    if entries:
        uns[keys.IMAGES] = entries
    elif pictured and not native:
        del uns[keys.IMAGES]
    scaled = any(scale_factor(entry, "spot_diameter_fullres") for entry in entries.values())
    unit = choose_unit(place, original.uns.get(keys.UNIT) if native else None, scaled, options.unit, report)
    microns = None
    if unit is not None:
        uns[keys.UNIT] = unit
    if unit == "px" and native:
        microns = microns_per_pixel(entries, slices, positions, report)
    positions = with_z_like_xy(place, positions, unit, microns, report)

    if keys.SLICE in obs and column != keys.SLICE:
        obs[unique_names([*obs.columns, "original_slice"])[-1]] = obs[keys.SLICE]
    obs[keys.SLICE] = slices
    progress(0.8, "Checking spots and genes")
    obs.index = _spot_names(obs.index, slices, report)
    _note_repeats(positions, slices, report)
    if in_memory(counts):
        compared = keys.IN_ALL_SLICES not in var and len(slices.categories) <= _MOST_COMPARED
        groups = slices.codes if compared else np.zeros(len(slices), np.int8)
        _note_zeros(counts, groups, var.index[genes], report, subprogress(progress, 0.8, 1))

    obsm = {plain_key(name): _take(array, rows, obs.index) for name, array in original.obsm.items()}
    if keys.SPATIAL in obsm and place.array != keys.SPATIAL:
        obsm.setdefault("original_spatial", obsm[keys.SPATIAL])
    obsm[keys.SPATIAL] = np.ascontiguousarray(positions)
    if aligned:
        report.note(f"The aligned positions in {keys.ALIGNED} are used.")
    else:
        obsm.pop(keys.ALIGNED, None)
    obsm |= _proteins(matrix, var, keep, rows)
    var = var.iloc[genes]
    extras: dict[str, Any] = {"obsp": {name: _square(graph, rows) for name, graph in original.obsp.items()}}
    if key != "raw":
        extras["varm"] = {name: _take(array, genes, var.index) for name, array in original.varm.items()}
        extras["varp"] = {name: _square(graph, genes) for name, graph in original.varp.items()}
        extras["layers"] = {
            plain_key(name): layer if layer.shape == counts.shape else layer[rows][:, genes]
            for name, layer in layers_of(original).items()
            if in_memory(layer)
        }
    adata = make_anndata(counts, obs, var, obsm=obsm, uns=uns, **extras)
    return CheckedData(
        adata,
        rows,
        columns[genes],
        is_counts,
        unit,
        microns,
        tissue_flag(obs) is not None or "off_tissue" in source,
        slicing.separate_samples,
    )


def _images_of(
    slices: pd.Categorical, obs: pd.DataFrame, uns: Mapping[str, Any], one_image: bool
) -> dict[str, Mapping[str, Any]]:
    """Match the entries of ``uns["spatial"]`` to the slices. The parts of one capture area share its entry."""
    entries = image_entries(uns, tuple(slices.categories))
    if len(entries) == len(slices.categories):
        return entries
    columns = (column for _, column in obs.items() if column.dtype.kind == "O" and has_images(column[:1], uns))
    areas = next((column.astype(str) for column in columns if has_images(column, uns)), None)
    if areas is None and (one_image or (keys.SLICE in obs and obs[keys.SLICE].nunique() == 1)):
        areas = pd.Series("", obs.index)
    if areas is None:
        return entries
    known = image_entries(uns, tuple(areas.unique()))
    own = areas.groupby(np.asarray(slices), sort=False).unique()
    return {name: known[found[0]] for name, found in own.items() if len(found) == 1 and found[0] in known} | entries


def _rounded(counts: sparse.csr_matrix) -> sparse.csr_matrix:
    """Make whole the counts that are only nearly so, as ``expm1(log1p(X))`` leaves them. Others are not copied."""
    sample = counts.data[:: 1 + counts.nnz // 100_000]
    if counts.dtype.kind != "f" or (sample == np.rint(sample)).all():
        return counts
    return sparse.csr_matrix((np.rint(counts.data), counts.indices, counts.indptr), shape=counts.shape)


def _square(graph: Matrix, kept: np.ndarray) -> Matrix:
    if len(kept) == graph.shape[0]:
        return graph
    return (graph.tocsr() if sparse.issparse(graph) else graph)[kept][:, kept]


def _take(array: Any, rows: np.ndarray, names: pd.Index) -> Any:
    if isinstance(array, pd.DataFrame):
        return array.iloc[rows].set_axis(names)
    return array if len(rows) == array.shape[0] else array[rows]


def _is_native(
    original: "AnnData", obs: pd.DataFrame, place: PositionSource, positions: np.ndarray, stated: str | None
) -> bool:
    """Tell whether these are the positions that the data's own images and unit refer to."""
    if place.array == keys.SPATIAL:
        return True
    if keys.SPATIAL not in original.obsm:
        return stated is None or stated.split(", ")[:2] == place.label.split(", ")[:2]
    if original.obsm[keys.SPATIAL].shape[1:] not in ((2,), (3,)):
        return False
    own = PositionSource(keys.SPATIAL).read(original, obs)[:, :2]
    both = np.isfinite(own + positions[:, :2]).all(axis=1)
    return bool(np.allclose(own[both], positions[both, :2]))


def tissue_flag(obs: pd.DataFrame) -> str | None:
    """Return the column that says yes or no to "is this spot under the tissue?"."""
    for name in (name for key in _TISSUE_FLAGS for name in obs if normalized(name) == key):
        if name == "in_tissue" or {str(value).lower() for value in obs[name].dropna().unique()[:9]} <= {*_YES, *_NO}:
            return str(name)
    return None


def _spots_in_use(obs: pd.DataFrame, positions: np.ndarray, off_tissue: str, report: ReadReport) -> np.ndarray:
    keep, flag = np.isfinite(positions).all(axis=1), tissue_flag(obs)
    if not keep.any():
        raise InputError("None of the spots has a position that is a number. Check the columns that hold x and y.")
    if not keep.all():
        # A spot file that marks the tissue leaves out the few spots that it did not find in the image.
        unlisted = flag not in (None, "in_tissue") and obs[flag][~keep].isna().all() and keep.mean() > 0.9
        lost = f"Left out {counted((~keep).sum(), 'spot')} without a position ({first_few(obs.index[~keep])})."
        report.note(lost, warning=not unlisted)
    if flag:
        off = keep & obs[flag].astype(str).str.lower().isin(_NO).to_numpy()
        if off.any() and (keep & ~off).any():
            report.settle("off_tissue", off_tissue, "Spots off the tissue", {"drop": "Leave out", "keep": "Keep"})
            if off_tissue == "drop":
                keep &= ~off
                report.note(f"Left out {counted(off.sum(), 'spot')} marked as not under the tissue (“{flag}”).")
    return np.flatnonzero(keep)


def _settle_missing(
    matrix: Matrix, names: pd.Index, keep: np.ndarray, options: ReadOptions, report: ReadReport
) -> bool:
    """Unmark in `keep` the genes with missing values, or return True if those are to count as zero."""
    gaps = incomplete_genes(matrix) & keep
    if not gaps.any():
        return False
    choice = options.missing or ("zero" if gaps.sum() > keep.sum() / 2 else "drop")
    report.settle("missing", choice, "Missing values", {"drop": "Leave those genes out", "zero": "Count as zero"})
    outcome = "They are counted as zero." if choice == "zero" else "Those genes are left out."
    report.warn(f"Values are missing in {counted(gaps.sum(), 'gene')} ({first_few(names[gaps])}). {outcome}")
    if choice == "drop":
        keep &= ~gaps
        if not keep.any():
            raise InputError("Every gene has missing values. Count them as zero, or fill them in in the file.")
    return choice == "zero"


def _spot_names(names: pd.Index, slices: pd.Categorical, report: ReadReport) -> pd.Index:
    if names.is_unique:
        made_unique = [str(name) for name in names[:: 1 + len(names) // 500] if re.search(r"[ACGT]-1[-.]\d+$", name)]
        if len(slices.categories) == 1 and any(re.sub(r"[-.]\d+$", "", name) in names for name in made_unique):
            report.warn("Barcodes repeat, as they do in several slices. If so, choose the column that names them.")
        return names
    if len(slices.categories) > 1:
        report.note("Spot names repeat, so each now starts with the name of its slice.")
        return unique_names(f"{piece}_{name}" for piece, name in zip(slices, names, strict=True))
    report.warn(
        f"Spot names repeat ({first_few(names[names.duplicated()])}); the repeats have -1, -2, … added. "
        "If these are several slices, choose the column that names them."
    )
    return unique_names(names)


def _note_repeats(positions: np.ndarray, slices: pd.Categorical, report: ReadReport) -> None:
    repeats = int(pd.DataFrame(positions).assign(slice=slices.codes).duplicated().sum())
    if repeats:
        many = repeats > len(positions) / 10
        advice = " If these are several slices, choose the column that names them." if many else ""
        report.note(f"Kept {counted(repeats, 'spot')} at the same position as another.{advice}", warning=many)


def _note_zeros(counts: Matrix, groups: np.ndarray, genes: pd.Index, report: ReadReport, progress: Progress) -> None:
    """Count, in one pass, the empty spots and the spots of each group in which each gene is seen."""
    spots = np.bincount(groups)
    seen, empty = np.zeros((len(spots), len(genes)), np.int64), 0
    for start, block in row_blocks(counts):
        progress(start / counts.shape[0], "Checking spots and genes")
        block = block if block.data.all() else block != 0
        own = groups[start : start + block.shape[0]]
        for group in np.unique(own):
            rows = block if (own == group).all() else block[own == group]
            seen[group] += np.bincount(rows.indices, minlength=len(genes))
        empty += int((np.diff(block.indptr) == 0).sum())
    unseen = ~seen.any(axis=0)
    if unseen.all():
        report.warn("Every value is zero, so there is nothing to test. Check that this is the right file.")
    elif empty or unseen.any():
        found = [counted(n, noun) for n, noun in ((empty, "spot"), (unseen.sum(), "gene")) if n]
        report.note(f"Kept {' and '.join(found)} without any counts.")
    _warn_of_unmeasured(seen, spots, genes, report)


def _warn_of_unmeasured(seen: np.ndarray, spots: np.ndarray, genes: pd.Index, report: ReadReport) -> None:
    """Warn of genes that a merge filled with zeros for the slices that did not measure them."""
    # The rarest it is in any slice that has it, since a marker of one region fades from slice to slice.
    rate = np.where(seen > 0, seen / spots[:, None], 1).min(axis=0) * seen.any(axis=0)
    absent = ((seen == 0) & (rate * spots[:, None] > 50) & (rate > 0.1)).any(axis=0)
    if absent.sum() >= 10:  # A few may be real, such as those that tell the sexes apart.
        report.warn(
            f"{absent.sum():,} genes are common in some slices and zero throughout others "
            f"({first_few(genes[absent])}). "
            "If those slices did not measure them, they will wrongly seem to vary in space: open a file for each slice."
        )


def _proteins(matrix: Matrix, var: pd.DataFrame, keep: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Offer Visium's antibody counts and Xenium's protein levels as an embedding, on the log scale."""
    if keys.FEATURE_TYPES not in var or not sparse.issparse(matrix):
        return {}
    marks = var[keys.FEATURE_TYPES].isin(["Antibody Capture", "Protein Expression"]).to_numpy() & ~keep
    return {"log_protein": np.log1p(matrix[:, marks][rows].toarray().astype(np.float32))} if marks.any() else {}
