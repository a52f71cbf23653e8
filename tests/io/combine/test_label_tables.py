import pandas as pd
import pytest

import napari_mmtest as mm
from napari_mmtest.io import ReadOptions, can_open, is_label_table, open_dataset

LABELS = ["CA", "=1+1", "海马"] * 8


@pytest.fixture
def folder(tmp_path, tissue):
    """Two slices with the same barcodes."""
    (tmp_path / "data").mkdir()
    for seed, name in enumerate(["left", "right"]):
        t = tissue(seed * 4)
        pd.concat([t.xy, t.counts], axis=1).to_csv(tmp_path / "data" / f"{name}.csv")
    return tmp_path / "data"


def labels_of(dataset, name="region"):
    return dataset.adata.obs[name].astype(object).fillna("").tolist()


def test_labels_in_the_folder_go_to_the_slice_in_their_name(folder, tissue):
    pd.DataFrame({"Barcode": tissue().names, "region": LABELS})[::-1].to_csv(folder / "right_loupe.csv", index=False)
    assert is_label_table(folder / "right_loupe.csv") and can_open(folder / "right_loupe.csv")
    assert not is_label_table(folder / "right.csv")
    dataset = open_dataset(folder)
    assert labels_of(dataset) == [""] * 24 + LABELS
    assert any("labels 24 of 48 spots" in note.text for note in dataset.notes)


@pytest.mark.parametrize("form", ["column", "prefix", "position", "no header"])
def test_labels_dropped_later(tmp_path, folder, tissue, form):
    t = tissue(4)
    table = {
        "column": pd.DataFrame({"spot": t.names, "sample": "right", "region": LABELS}),
        "prefix": pd.DataFrame({"": [f"right_{name.replace('-', '.')}" for name in t.names], "region": LABELS}),
        "position": t.xy.round().assign(region=LABELS),
        "no header": pd.DataFrame({"a": [f"right_{name}" for name in t.names], "b": LABELS}),
    }[form]
    table[::-1].to_csv(tmp_path / "region.csv", index=False, header=form != "no header")
    before = open_dataset(folder)
    dataset = before.with_labels(tmp_path / "region.csv")
    assert labels_of(dataset) == [""] * 24 + LABELS and "region" not in before.original.obs
    assert dataset.original.obs["region"].equals(dataset.adata.obs["region"])
    for options in (ReadOptions(unit="mm"), ReadOptions(genes_in="columns", decimal=".")):
        assert labels_of(dataset.with_options(options)) == labels_of(dataset)


def test_labels_of_several_slices_join_but_never_overwrite(tmp_path, folder, tissue):
    for name in ("left_labels", "right_labels", "left_again"):
        pd.DataFrame({"barcode": tissue().names, "region": name}).to_csv(tmp_path / f"{name}.csv", index=False)
    dataset = open_dataset(folder)
    for name in ("left_labels", "right_labels", "left_again"):
        dataset = dataset.with_labels(tmp_path / f"{name}.csv")
    assert labels_of(dataset) == ["left_labels"] * 24 + ["right_labels"] * 24
    assert labels_of(dataset, "region-1") == ["left_again"] * 24 + [""] * 24


def test_numbered_barcodes_of_merged_samples_find_their_slices(tmp_path, tissue):
    t = tissue()
    (tmp_path / "data").mkdir()
    for name, rows in (("s1", slice(0, 16)), ("s2", slice(8, 24))):
        pd.concat([t.xy, t.counts], axis=1)[rows].to_csv(tmp_path / "data" / f"{name}.csv")
    names = [f"{name}_2" for name in t.names[:16]] + [f"{name}_1" for name in t.names[8:]]
    pd.DataFrame({"seurat_clusters": [10] * 16 + [2] * 16}, index=names).to_csv(tmp_path / "clusters.csv")
    dataset = open_dataset(tmp_path / "data").with_labels(tmp_path / "clusters.csv")
    assert labels_of(dataset, "seurat_clusters") == ["10"] * 16 + ["2"] * 16


def test_labels_that_fit_several_slices_or_none_are_refused(tmp_path, folder, tissue):
    dataset = open_dataset(folder)
    for names, message in ((tissue().names, "fit several slices"), ([f"cell_{i}" for i in range(24)], "No row")):
        pd.DataFrame({"barcode": names, "region": LABELS}).to_csv(tmp_path / "labels.csv", index=False)
        with pytest.raises(mm.InputError, match=message):
            dataset.with_labels(tmp_path / "labels.csv")
    with pytest.raises(mm.InputError, match="holds labels but no counts"):
        mm.read(tmp_path / "labels.csv")
