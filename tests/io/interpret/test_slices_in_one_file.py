"""Slices that were merged into one file must come apart again, or the user must be told."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from readings import notes
from scipy import sparse

import napari_mmtest as mm
from napari_mmtest.io import ReadOptions, open_dataset

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")


@pytest.fixture
def merged(tmp_path, tissue):
    def open_merged(parts=2, names=None, n=120, options=None, **columns):
        """Open slices that lie on top of each other. A column gives one value for each."""
        each = [tissue(seed, n) for seed in range(parts)]
        index = [(names or "s{1}_{0}").format(name, i) for i, t in enumerate(each) for name in t.names]
        obs = pd.DataFrame({key: np.repeat(values, n) for key, values in columns.items()}, index=index)
        obs = obs if names else obs.set_axis([f"spot{i}" for i in range(len(obs))])
        counts = pd.concat([t.counts for t in each]).set_axis(obs.index)
        ad.AnnData(counts, obs, obsm={"spatial": np.vstack([t.xy for t in each])}).write_h5ad(tmp_path / "a.h5ad")
        return open_dataset(tmp_path / "a.h5ad", options or ReadOptions())

    return open_merged


def slices(dataset):
    return dataset.adata.obs["slice"].value_counts(sort=False).to_dict()


@pytest.mark.parametrize(
    ("names", "expected"), [("ant{1}_{0}", ["ant0", "ant1"]), ("{0}_{1}", ["0", "1"]), ("{0}-rep{1}", ["rep0", "rep1"])]
)
def test_what_a_merge_wrote_around_the_barcodes_names_the_slices(merged, names, expected):
    dataset = merged(names=names)
    assert slices(dataset) == dict.fromkeys(expected, 120)
    assert "barcode" in notes(dataset)
    assert len(slices(merged(names=names, options=ReadOptions(slice_column="")))) == 1


def test_sections_numbered_alike_in_two_animals_are_four_slices(merged):
    dataset = merged(4, mouse=["m1", "m1", "m2", "m2"], section=[1, 2, 1, 2])
    assert slices(dataset) == dict.fromkeys(["m1_1", "m1_2", "m2_1", "m2_2"], 120)
    assert list(dataset.adata.obs["slice"][::120]) == ["m1_1", "m1_2", "m2_1", "m2_2"]
    assert slices(merged(4, options=dataset.options, mouse=["m1", "m1", "m2", "m2"], section=[1, 2, 1, 2])) == slices(
        dataset
    )


def test_an_animal_for_each_section_adds_nothing(merged):
    assert slices(merged(mouse=["m1", "m2"], section=["a", "b"])) == {"a": 120, "b": 120}


def test_groups_on_top_of_each_other_under_any_name_are_pointed_out(merged):
    assert "“treatment” (drug, sham) lie on top of each other" in notes(merged(treatment=["drug", "sham"]))
    assert "on top of" not in notes(merged(treatment=["drug", "sham"], section=["a", "b"]))


def test_depths_written_as_text_go_in_the_order_of_the_tissue(merged):
    assert list(slices(merged(4, bregma=["0.21", "-0.04", "-0.29", "0.06"]))) == ["-0.29", "-0.04", "0.06", "0.21"]


def test_merged_counts_take_a_table_of_positions_for_each_slice(tmp_path, tissue, same):
    each = {"front": tissue(0), "back": tissue(1)}
    counts = pd.concat([t.counts.add_prefix(f"{name}_", axis=0) for name, t in each.items()])
    counts.T.to_csv(tmp_path / "counts.csv")
    for name, t in each.items():
        t.xy[::-1].to_csv(tmp_path / f"{name}_positions.csv", index_label="barcode")
    adata = mm.read(tmp_path)
    same(adata, counts, pd.concat([t.xy for t in each.values()]))
    assert list(adata.obs["slice"]) == ["front"] * 24 + ["back"] * 24


@pytest.mark.parametrize("unmeasured", [0, 15])
def test_genes_that_a_merge_filled_with_zeros_are_pointed_out(tmp_path, unmeasured):
    rng = np.random.default_rng(0)
    counts = rng.poisson(2.0, (400, 40))
    counts[200:, :unmeasured] = 0
    obs = pd.DataFrame({"section": np.repeat(["a", "b"], 200)}, index=[f"c{i}" for i in range(400)])
    adata = ad.AnnData(sparse.csr_matrix(counts), obs, obsm={"spatial": rng.random((400, 2))})
    adata.write_h5ad(tmp_path / "a.h5ad")
    assert ("15 genes are common in some slices" in notes(open_dataset(tmp_path / "a.h5ad"))) == bool(unmeasured)
