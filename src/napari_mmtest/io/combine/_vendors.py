"""Recognising an instrument in plain tables, once the counts have their positions."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from napari_mmtest._core import keys
from napari_mmtest._core.words import counted
from napari_mmtest.io.common._errors import quiet_warnings
from napari_mmtest.io.common._matrices import add_hints
from napari_mmtest.io.common._names import normalized, position_columns
from napari_mmtest.io.common._report import ReadReport

if TYPE_CHECKING:
    from anndata import AnnData


def name_vendor(adata: "AnnData", counts: Path) -> str | None:
    """Recognise an instrument by its file and column names, and record the unit that it uses."""
    columns = {normalized(name): name for name in adata.obs}
    vendor, unit = None, None
    if "centerxglobalpx" in columns:
        vendor, unit = "CosMx", "px"
    elif "xcentroid" in columns and ("cell_feature_matrix" in str(counts) or "controlprobecounts" in columns):
        vendor, unit = "Xenium", "µm"
    elif "centerx" in columns and ("cell_by_gene" in counts.name or {"fov", "volume"} <= set(columns)):
        vendor, unit = "MERSCOPE", "µm"
    elif "xcoord" in columns and re.search("dge|digital_expression|puck", counts.name, re.IGNORECASE):
        vendor = "Slide-seq"
    if unit:
        adata.uns[keys.UNIT] = unit
        add_hints(adata, positions=", ".join(position_columns(adata.obs.columns)[0]))
    return vendor


def without_cell_zero(adata: "AnnData", report: ReadReport) -> "AnnData":
    """Leave out CosMx's rows for the counts outside all cells."""
    # Newer exports have a cell_id of text besides the number.
    cell = "cell_ID" if "cell_ID" in adata.obs else next((n for n in adata.obs if normalized(n) == "cellid"), None)
    if cell is None or not (outside := (adata.obs[cell] == 0).to_numpy()).any():
        return adata
    report.note(f"CosMx lists the counts outside all cells as cell 0: {counted(outside.sum(), 'such row')} left out.")
    with quiet_warnings():
        return adata[~outside].copy()
