"""One tissue given twice, which would otherwise pass for two slices that agree perfectly."""

import numpy as np
import pandas as pd

from napari_mmtest._core.data.matrix import row_blocks
from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import silent
from napari_mmtest.io.combine._join import LoadedData
from napari_mmtest.io.common._matrices import check_structure
from napari_mmtest.io.common._names import GENE_NAME
from napari_mmtest.io.common._plain import plain_frame
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.discover._inventory import note_passed_over
from napari_mmtest.io.interpret._counts import choose_matrix, matrices_of
from napari_mmtest.io.interpret._genes import gene_table
from napari_mmtest.io.interpret._positions import choose_positions


def without_conversions(parts: list[LoadedData], report: ReadReport) -> list[LoadedData]:
    """Pass over an AnnData made from other files that are given too, and warn of any other repeats."""
    try:
        marks = _spot_marks(parts)
    except InputError:  # Joining the parts says which is at fault.
        return parts
    owner = np.repeat(np.arange(len(parts)), [len(found) for found in marks])
    spots = pd.DataFrame({"mark": np.concatenate(marks), "part": owner})
    spots = spots[spots["mark"].duplicated(keep=False)].drop_duplicates()
    shared = spots.merge(spots, on="mark").groupby(["part_x", "part_y"]).size()
    twins = [
        (parts[i], parts[j]) for (i, j), n in shared.items() if i != j and n > min(map(len, (marks[i], marks[j]))) / 2
    ]
    made = [a for a, b in twins if a.format == "AnnData" != b.format and a.adata.n_obs <= b.adata.n_obs]
    for piece in dict.fromkeys(made):
        note_passed_over(piece.name, report)
    repeats = [f"{a.name} and {b.name}" for a, b in twins if a.name < b.name and a not in made and b not in made]
    if repeats:
        report.warn(
            f"The same spots with the same counts are in {first_few(repeats)}, so they count twice. "
            "Leave one of them out."
        )
    return [piece for piece in parts if piece not in made]


def _spot_marks(parts: list[LoadedData]) -> list[np.ndarray]:
    """Hash each spot's position and its counts of the genes that all parts list. Empty spots are left out."""
    keys = [choose_matrix(piece.adata, None, ReadReport(), silent)[0] for piece in parts]
    genes = [gene_table(piece.adata, key, None, ReadReport())[0].index for piece, key in zip(parts, keys, strict=True)]
    shared = pd.Index(sorted(set(genes[0]).intersection(*genes[1:])))
    weights = np.append(np.random.default_rng(0).integers(1, 100, len(shared)), 0)
    marks = []
    for piece, key, names in zip(parts, keys, genes, strict=True):
        own = weights[shared.get_indexer(names)]
        matrix = matrices_of(piece.adata)[key]
        check_structure(matrix)
        sums = np.concatenate([block.astype(np.float64) @ own for _, block in row_blocks(matrix)])
        xy = choose_positions(piece.adata, plain_frame(piece.adata.obs), None, ReadReport())[1][:, :2]
        spots = pd.DataFrame(np.column_stack([xy, sums]).round(1))[sums > 0]
        marks.append(pd.util.hash_pandas_object(spots, index=False).to_numpy())
    return marks


def without_derived_tables(parts: list[LoadedData], report: ReadReport) -> list[LoadedData]:
    """Pass over tables of normalised values or of statistics for spots whose counts are given too."""
    parts = list(parts)
    for piece in [piece for piece in parts if any(_is_derived(piece, other) for other in parts)]:
        report.note(f"{piece.name} is passed over: it holds processed values for spots whose counts are also given.")
        parts.remove(piece)
    for piece in [piece for piece in parts if _is_statistics(piece, parts)]:
        columns = first_few(piece.adata.var_names)
        report.note(f"{piece.name} is passed over: its columns ({columns}) describe the spots and are not genes.")
        parts.remove(piece)
    return parts


def _is_derived(piece: LoadedData, other: LoadedData) -> bool:
    if not piece.format == other.format == "Table" or piece.adata.X.dtype.kind + other.adata.X.dtype.kind != "fi":
        return False
    return piece.adata.obs.equals(other.adata.obs) and bool((piece.adata.X.data > np.floor(piece.adata.X.data)).any())


def _is_statistics(piece: LoadedData, parts: list[LoadedData]) -> bool:
    """Tell a table of a few measurements from a slice: it shares no gene with the data that has most."""
    names, widest = piece.adata.var_names, max((other.adata.var_names for other in parts), key=len)
    few = len(names) < min(30, len(widest)) and not any(map(GENE_NAME.fullmatch, names))
    return piece.format == "Table" and few and not names.isin(widest).any()
