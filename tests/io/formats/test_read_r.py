"""Files that R wrote. made/make_r_files.R has the same formulas."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from readings import notes

from napari_mmtest import Cancelled, InputError
from napari_mmtest._core.data.images import slice_images
from napari_mmtest.io import ReadOptions, open_dataset
from napari_mmtest.io.common import _limits
from napari_mmtest.io.formats.r import _parser, _values

MADE = Path(__file__).parents[1] / "made"
GENES = np.arange(1, 25)


def opened(name, **options):
    return open_dataset([MADE / name], ReadOptions(**options))


def counts_of(spots):
    return (np.outer(spots, GENES) + GENES // 3 + spots[:, None] // 7) % 5


def positions_of(spots):
    row = (spots - 1) % 48 // 8
    return np.column_stack([300 + 50 * (2 * ((spots - 1) % 8) + row % 2), 100 + 87 * row])


def check(adata, spots, counts=None):
    assert list(adata.var_names) == [f"Gene{g}" for g in GENES]
    np.testing.assert_array_equal(adata.X.toarray(), counts_of(spots) if counts is None else counts)
    np.testing.assert_allclose(adata.obsm["spatial"], positions_of(spots))


def check_picture(adata, name):
    picture, scale = slice_images(adata)[name]
    assert (picture.shape, np.argwhere(picture).tolist(), scale) == ((10, 14, 3), [[1, 4, 0]], 0.012)


@pytest.fixture(params=["held", "fetched"])
def either_way(request, monkeypatch):
    """Also treat these small vectors as large ones are treated: passed over, and fetched in blocks."""
    if request.param == "fetched":
        monkeypatch.setattr(_parser, "_LARGE_BYTES", 100)
        monkeypatch.setattr(_parser, "_BLOCK_BYTES", 1024)


def test_merged_visium_slices_give_the_measured_counts_their_pictures_and_metadata(either_way):
    dataset = opened("seurat4_visium.rds")
    adata = dataset.adata
    check(adata, np.arange(1, 97))
    assert "“Spatial” is read" in notes(dataset)
    assert list(adata.obs["slice"]) == ["front"] * 48 + ["back"] * 48
    assert list(adata.obs["ident"]) == ["a"] * 48 + ["b"] * 48
    assert list(adata.obs["layer"].cat.categories) == ["L2", "L1"]
    first = adata.obs.iloc[:3].astype(object).where(adata.obs.iloc[:3].notna(), None)
    assert first[["layer", "note", "whole", "passed", "number"]].to_numpy().tolist() == [
        ["L2", "µ-Gefäß", 7, True, "1e+05"],
        ["L1", "größer", None, False, "12"],
        [None, None, 7, None, None],
    ]
    assert adata.obsm["X_pca"].shape == (96, 3)
    check_picture(adata, "back")
    scales = adata.uns["spatial"]["back"]["scalefactors"]
    assert scales["microns_per_pixel"] == pytest.approx(1)
    assert "spot_diameter_fullres" not in scales


def test_another_assay_can_be_chosen():
    assert (opened("seurat4_visium.rds", table="SCT").adata.X.toarray() != counts_of(np.arange(1, 97))).any()
    with pytest.raises(InputError, match="Choose one of Spatial, SCT"):
        opened("seurat4_visium.rds", table="RNA")


@pytest.mark.parametrize(
    "name",
    [
        "seurat4_imaging.rda",
        "seurat4_outlines.rds",
        "seurat4_metadata.rds",
        "seurat3_mocked.rds",
        "single_cell_experiment.rds",
    ],
)
def test_positions_are_found_wherever_the_object_keeps_them(name, either_way):
    adata = opened(name).adata
    check(adata, np.arange(1, 49))
    assert list(adata.obs_names) == [f"spot{s}" for s in range(1, 49)]
    assert pd.Series(adata.obs.get("slice", 0)).nunique() == 1


def test_a_list_of_objects_gives_a_slice_each():
    adata = opened("seurat4_list.rds").adata
    check(adata, np.tile(np.arange(1, 49), 2))
    assert list(adata.obs["slice"]) == ["first"] * 48 + ["second"] * 48


def test_split_layers_of_seurat_5_are_joined_and_both_orders_of_axes_are_understood(either_way):
    dataset, spots = opened("seurat5_mocked.rds"), np.arange(1, 97)
    counts = counts_of(spots)
    counts[1::2, 0] = 0
    check(dataset.adata, spots, counts)
    assert "lack 1 gene," in notes(dataset)
    check_picture(dataset.adata, "front")


def test_a_spatial_experiment_gives_its_samples_symbols_and_pictures(either_way):
    dataset = opened("spatial_experiment_mocked.rds")
    check(dataset.adata, np.arange(1, 97))
    assert list(dataset.adata.obs["slice"]) == ["front"] * 48 + ["back"] * 48
    assert list(dataset.adata.obs["batch"]) == ["a"] * 90 + ["b"] * 6
    check_picture(dataset.adata, "front")
    assert "only points to the picture of back" in notes(dataset)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("two_objects.rda", r"several data sets \(plain, beads\)"),
        ("data_frame.rds", "class data.frame"),
        ("seurat5_on_disk_mocked.rds", "class IterableMatrix"),
    ],
)
def test_what_cannot_be_read_is_named(name, cause):
    with pytest.raises(InputError, match=cause):
        opened(name)


def test_damaged_files_are_refused(tmp_path, either_way):
    packed = (MADE / "seurat4_visium.rds").read_bytes()
    plain = gzip.decompress(packed)
    wrong_checksum = packed[:-8] + bytes(4) + packed[-4:]
    for content in (packed[:9000], wrong_checksum, b"x,y\n1,2\n", *(plain[:end] for end in (9, 700, 9000, -1))):
        (tmp_path / "cut.rds").write_bytes(content)
        with pytest.raises(InputError, match=r"cut\.rds"):
            open_dataset([tmp_path / "cut.rds"], ReadOptions())


def test_a_matrix_too_large_for_memory_is_refused_before_it_is_fetched(monkeypatch):
    monkeypatch.setattr(_parser, "_LARGE_BYTES", 100)
    monkeypatch.setattr(_values, "check_memory", lambda name, size: _limits.check_memory(name, size * 1e9))
    monkeypatch.setattr(_values, "compact", lambda values: pytest.fail("the counts were fetched"))
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB"):
        opened("seurat4_visium.rds")


def test_reading_can_be_cancelled(monkeypatch):
    def cancel(fraction, message):
        raise Cancelled

    monkeypatch.setattr(_parser, "_LARGE_BYTES", 100)
    with pytest.raises(Cancelled), _parser.parse_r_file(MADE / "seurat4_visium.rds", cancel):
        pass
