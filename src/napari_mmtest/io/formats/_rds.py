"""Seurat and SpatialExperiment objects in R's .rds and .rda files, read without R."""

from pathlib import Path

from anndata import AnnData

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import expect_layout
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import ReadReport, first_few
from napari_mmtest.io.formats.r._experiment import is_experiment, read_experiment
from napari_mmtest.io.formats.r._parser import parse_r_file
from napari_mmtest.io.formats.r._seurat import is_seurat, read_seurat
from napari_mmtest.io.formats.r._values import RValue


def read(path: Path, options: ReadOptions, report: ReadReport, progress: Progress) -> AnnData | dict[str, AnnData]:
    """Read the file's one object. A list of objects gives a slice for each."""

    def convert(value: RValue) -> AnnData:
        with expect_layout(path):
            return (read_seurat if is_seurat(value) else read_experiment)(value, path.name, options, report)

    with parse_r_file(path, progress) as (parsed, is_workspace):
        value = _only_data_set(RValue(parsed), path.name) if is_workspace else RValue(parsed)
        if _is_data_set(value):
            return convert(value)
        if _is_list_of_data_sets(value):
            return {name: convert(element) for name, element in value.named().items()}
        if "seurat" in value.classes:
            raise InputError(f"{path.name} is from Seurat 2. In R, run UpdateSeuratObject on it and save it again.")
        held = f"an R object of the class {value.classes[0]}" if value.classes else "a plain R value"
        raise InputError(
            f"{path.name} holds {held}, not a Seurat or SpatialExperiment object. Export tables from R as CSV."
        )


def _is_data_set(value: RValue) -> bool:
    return is_seurat(value) or is_experiment(value)


def _is_list_of_data_sets(value: RValue) -> bool:
    return {_is_data_set(element) for element in value.elements()} == {True}


def _only_data_set(workspace: RValue, name: str) -> RValue:
    variables = workspace.named()
    found = [key for key, value in variables.items() if _is_data_set(value) or _is_list_of_data_sets(value)]
    if len(found) > 1:
        raise InputError(
            f"{name} holds several data sets ({first_few(found)}). In R, save the one you want with saveRDS."
        )
    return variables[found[0]] if found else next(iter(variables.values()), workspace)
