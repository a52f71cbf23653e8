"""Each kind of grouping, on tissue that the test makes: what its name says, against how its groups lie."""

import json
from dataclasses import asdict

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from readings import notes

from napari_mmtest._core.data.images import slice_images
from napari_mmtest.io import ReadOptions, open_anndata, open_dataset, write_h5ad


def cells(seed, side=20, at=(0, 0)):
    """A square of cells that keep their distance, as real ones do: a turned, shaken grid 10 apart."""
    rng = np.random.default_rng(seed)
    grid = (np.indices((2 * side, 2 * side)).reshape(2, -1).T - side + rng.uniform(-0.2, 0.2, (4 * side**2, 2))) * 10
    angle = rng.uniform(0, np.pi / 2)
    xy = grid @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return xy[(np.abs(xy) < 5 * side).all(axis=1)] + 5 * side + at


def scattered(seed, n=300, at=(0, 0)):
    return np.random.default_rng(seed).uniform(0, 200, (n, 2)) + at


def made(parts, names=None, shuffle=False, **columns):
    """Join parts into one AnnData. A list gives a column one value for each part, an array one for each spot."""
    sizes, rng = [len(part) for part in parts], np.random.default_rng(0)
    obs = pd.DataFrame({key: np.repeat(v, sizes) if isinstance(v, list) else v for key, v in columns.items()})
    index = [(names or "c{2}").format(k, i, sum(sizes[:k]) + i) for k, n in enumerate(sizes) for i in range(n)]
    obs = obs.set_axis(index) if columns else pd.DataFrame(index=index)
    var = pd.DataFrame(index=[f"Gene{j}" for j in range(8)])
    adata = ad.AnnData(rng.poisson(3, (sum(sizes), 8)), obs, var, obsm={"spatial": np.vstack(parts)})
    return adata[rng.permutation(len(obs))].copy() if shuffle else adata


def opened(adata, **options):
    """Open it, and check that the options it settles on give the same slices again."""
    dataset = open_anndata(adata, ReadOptions(**options))
    again = open_anndata(adata, dataset.options)
    assert again.adata.obs["slice"].equals(dataset.adata.obs["slice"])
    assert again.separate_samples == dataset.separate_samples
    return dataset


def sizes(dataset):
    return sorted(dataset.adata.obs["slice"].value_counts())


def lengths(parts):
    return sorted(map(len, parts))


@pytest.mark.parametrize("values", [["drug", "sham", "none"], [3, 7, 9], [0.5, 1.0, 2.0]])
@pytest.mark.parametrize("shuffle", [False, True])
def test_sections_on_top_of_each_other_come_apart_under_any_name(values, shuffle):
    parts = [cells(seed) for seed in range(3)]
    dataset = opened(made(parts, shuffle=shuffle, run=values))
    assert sizes(dataset) == lengths(parts) and "“run”" in notes(dataset)


def test_the_column_that_parts_all_the_sections_is_preferred():
    parts = [cells(seed) for seed in range(4)]
    dataset = opened(made(parts, diet=["fat", "fat", "lean", "lean"], prep=[1, 2, 3, 4]))
    assert dataset.options.slice_column == "prep"


@pytest.mark.parametrize("names", ["läber{0}_cell{1}", "{1}-aaabbcde-S{0}", "P{0}:ACGTRYACGTNN{1}"])
def test_sections_come_apart_by_any_tag_in_the_names(names):
    parts = [cells(seed) for seed in range(2)]
    assert sizes(opened(made(parts, names))) == lengths(parts)


@pytest.mark.parametrize("column", ["kind", "cell_type"])
@pytest.mark.parametrize("sort", [False, True])
def test_kinds_of_cell_are_not_slices(column, sort):
    xy = cells(0)
    kinds = np.random.default_rng(1).integers(0, 3, len(xy))
    adata = made([xy], **{column: kinds.astype(str)})
    adata.X[np.arange(len(xy)), kinds] += 15
    dataset = opened(adata[np.argsort(kinds)].copy() if sort else adata)
    assert sizes(dataset) == [len(xy)]
    assert ("on top of" in notes(dataset)) == (sort and column == "kind")


def test_the_rows_of_a_grid_and_a_repeating_pattern_are_not_slices():
    row, column = np.indices((25, 25)).reshape(2, -1)
    adata = made([np.column_stack([2 * column + row % 2, 1.73 * row])], line=row, turn=np.arange(625) % 7)
    dataset = opened(adata)
    assert sizes(dataset) == [625] and "on top of" not in notes(dataset)


def test_fields_of_view_with_local_positions_are_kept_apart_unless_global_ones_exist():
    parts = [scattered(seed) for seed in range(3)]
    adata = made(parts, fov=[1, 2, 3])
    dataset = opened(adata)
    assert sizes(dataset) == [300] * 3 and dataset.separate_samples and "each field of view" in notes(dataset)
    adata.obsm["global"] = adata.obsm["spatial"] + np.outer(adata.obs["fov"], [200, 0])
    dataset = opened(adata)
    assert sizes(dataset) == [900]
    np.testing.assert_array_equal(dataset.adata.obsm["spatial"], adata.obsm["global"])


@pytest.mark.parametrize("column", ["puck_id", "library_id", "sample", "batch", "tile"])
def test_abutting_tiles_are_one_slice_and_can_still_be_chosen(column):
    parts = [scattered(k, 100, (k % 3 * 200, k // 3 * 200)) for k in range(6)]
    dataset = opened(made(parts, **{column: list("abcdef")}))
    assert sizes(dataset) == [600]
    assert sizes(dataset.with_options(ReadOptions(slice_column=column))) == [100] * 6


def test_abutting_tiles_in_a_file_each_are_one_slice(tmp_path):
    for k in range(4):
        made([scattered(k, 100, (k % 2 * 200, k // 2 * 200))]).write_h5ad(tmp_path / f"part{k}.h5ad")
    assert sizes(open_dataset(tmp_path)) == [400]


@pytest.mark.parametrize(("column", "gap"), [("section", 0), ("mouse", 0), ("library_id", 100)])
def test_sections_side_by_side_stay_slices(column, gap):
    parts = [scattered(k, at=(k * (200 + gap), 0)) for k in range(3)]
    assert sizes(opened(made(parts, **{column: list("abc")}))) == [300] * 3


@pytest.mark.parametrize("level", ["Bregma", "z"])
@pytest.mark.parametrize("shift", [0, 900])
def test_animals_at_the_same_levels_are_separate_samples(level, shift):
    parts = [scattered(k, at=(k // 2 * shift, 0)) for k in range(4)]
    dataset = opened(made(parts, Animal_ID=[1, 1, 2, 2], **{level: [-40.5, 210.5] * 2}))
    assert sizes(dataset) == [300] * 4 and "Animal_ID" in dataset.separate_samples


def test_an_atlas_stacked_from_two_animals_is_a_stack():
    parts = [scattered(k) for k in range(4)]
    dataset = opened(made(parts, section=list("abcd"), animal=[1, 2, 1, 2], z=[0.5, 50.5, 100.5, 150.5]))
    assert sizes(dataset) == [300] * 4 and not dataset.separate_samples


def test_distant_pieces_are_separate_samples_that_share_their_image_and_can_be_joined():
    debris = np.array([[320.0, 90], [260, 10]])
    adata = made([scattered(0, 400, (600, 0)), scattered(1), debris])
    image = np.arange(300, dtype=np.uint8).reshape(10, 10, 3)
    adata.uns["spatial"] = {"A1": {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 0.01}}}
    dataset = opened(adata)
    assert dataset.adata.obs["slice"].value_counts(sort=False).to_dict() == {"Piece 1": 302, "Piece 2": 400}
    assert dataset.separate_samples and len(slice_images(dataset.adata)) == 2
    assert "pieces" in [choice.field for choice in dataset.choices]
    joined = dataset.with_options(ReadOptions(pieces="join"))
    assert sizes(joined) == [702] and not joined.separate_samples


def test_a_tear_is_no_second_sample_but_can_be_split():
    dataset = opened(made([scattered(0, 3000), scattered(1, 3000, (220, 0))]))
    assert sizes(dataset) == [6000] and "2 pieces" in notes(dataset)
    assert sizes(dataset.with_options(ReadOptions(pieces="split"))) == [3000, 3000]


def test_pieces_in_a_stack_stay_in_their_slice():
    parts = [scattered(k, at=(k % 2 * 500, 0)) for k in range(4)]
    dataset = opened(made(parts, z=[0.5, 0.5, 50.5, 50.5]))
    assert sizes(dataset) == [600, 600] and not dataset.separate_samples


@pytest.mark.parametrize("seed", range(5))
def test_one_scatter_of_few_spots_has_no_pieces(seed):
    assert opened(made([scattered(seed, 70)])).options.pieces is None


@pytest.mark.parametrize(("levels", "n"), [(25, 600), (7, 3000), (90, 4000)])
def test_whole_number_z_in_a_thick_section_is_a_depth(levels, n):
    positions = np.column_stack([50 * scattered(0, n), np.random.default_rng(1).integers(0, levels, n)])
    dataset = opened(made([positions]))
    assert sizes(dataset) == [n] and dataset.options.z == "depth"
    np.testing.assert_array_equal(dataset.adata.obsm["spatial"], positions)
    assert len(sizes(dataset.with_options(ReadOptions(z_levels="slices")))) == levels


@pytest.mark.parametrize("shuffle", [False, True])
def test_numbered_sections_are_still_slices(shuffle):
    parts = [cells(seed, 12) for seed in range(12)]
    dataset = opened(made(parts, shuffle=shuffle, z=list(range(1, 13))))
    assert sizes(dataset) == lengths(parts) and dataset.options.z == "slice"


@pytest.mark.parametrize(
    ("column", "yes", "no"), [("in_tissue", 1, 0), ("selected", 1, 0), ("Tissue", "TRUE", "FALSE")]
)
def test_the_tissue_flag_is_honoured_under_its_usual_names(column, yes, no):
    dataset = opened(made([scattered(0, 40), scattered(1, 10)], **{column: [yes, no]}))
    assert dataset.adata.n_obs == 40 and dataset.has_tissue_flag
    assert dataset.with_options(ReadOptions(off_tissue="keep")).adata.n_obs == 50


def test_a_column_that_names_the_tissue_is_no_flag():
    dataset = opened(made([scattered(0, 40), scattered(1, 10, (200, 0))], tissue=[2, 0]))
    assert dataset.adata.n_obs == 50 and not dataset.has_tissue_flag


def test_a_format_1_study_keeps_the_spots_and_slices_that_it_was_made_on(tmp_path):
    saved = {name: None for name in asdict(ReadOptions()) if name not in ("pieces", "z_levels")}
    volume = np.column_stack([50 * scattered(0, 600), np.random.default_rng(1).integers(0, 25, 600)])
    studies = [
        (made([scattered(0), scattered(1, at=(900, 0))], selected=[1, 0]), None, 1),
        (made([volume]), "slice", 25),
    ]
    for adata, z, n_slices in studies:
        adata.uns["mm_study"] = {"read_options": json.dumps(saved | {"slice_column": "", "z": z})}
        write_h5ad(adata, tmp_path / "study.h5ad")
        dataset = open_dataset(tmp_path / "study.h5ad")
        assert (dataset.adata.n_obs, len(sizes(dataset))) == (600, n_slices)
        resaved = ReadOptions.from_json(json.dumps(asdict(dataset.options)))
        assert sizes(open_anndata(adata, resaved)) == sizes(dataset)


def test_a_few_cells_from_each_of_many_fields_are_one_slice():
    parts = [scattered(k, 3, (k % 8 * 200, k // 8 * 200)) for k in range(64)]
    assert sizes(opened(made(parts, fov=list(range(64))))) == [192]


def test_many_shuffled_sections_come_apart_though_no_near_neighbour_is_of_the_same_one():
    parts = [cells(seed) for seed in range(9)]
    assert sizes(opened(made(parts, shuffle=True, run=list(range(9))))) == lengths(parts)
