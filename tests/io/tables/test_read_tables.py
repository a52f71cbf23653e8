import datetime
import gzip
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest

import napari_mmtest as mm
from napari_mmtest.io import Ambiguous, ReadOptions, can_open, open_dataset


def joined(t):
    return pd.concat([t.xy, t.counts], axis=1).rename_axis("barcode")


def padded(text):
    return "Table S1: counts" + "," * 8 + "\n" + "," * 8 + "\n" + text + "Source: our lab" + "," * 8 + "\n"


SPELLINGS = {
    "plain": lambda f: f.to_csv().encode(),
    "byte-order mark": lambda f: f.to_csv().encode("utf-8-sig"),
    "UTF-16": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 unmarked": lambda f: f.to_csv().encode("utf-16-le"),
    "semicolons and decimal commas": lambda f: f.to_csv(sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda f: f.to_csv(decimal=",").encode(),
    "stated delimiter": lambda f: ("sep=|\n" + f.to_csv(sep="|")).encode(),
    "title": lambda f: ("Table S1, counts of 2024\n\n" + f.to_csv()).encode(),
    "spreadsheet's title and footnote": lambda f: padded(f.to_csv(lineterminator="\n")).encode(),
    "comments": lambda f: ("# made by a tool\n# version 2\n" + f.to_csv()).encode(),
    "empty rows": lambda f: f.to_csv(lineterminator="\r\n\r\n").encode(),
    "old Mac lines": lambda f: f.to_csv(lineterminator="\r").encode(),
    "letter case": lambda f: f.rename(columns={"x": "X", "y": "Y"}).rename_axis("BARCODE").to_csv().encode(),
    "R": lambda f: f.to_csv(sep=" ", index_label=False, quoting=2).encode(),
    "R through a spreadsheet": lambda f: f.to_csv(index_label=False).replace("Sept7", "Sept7,").encode(),
    "row numbers": lambda f: f.reset_index().to_csv().encode(),
    "aligned with spaces": lambda f: f.reset_index().to_string(index=False).encode(),
    "trailing delimiter": lambda f: f.to_csv(lineterminator="\n").replace("\n", ",\n").encode(),
    "all quoted": lambda f: f.to_csv(quoting=1).encode(),
    "counts as floats": lambda f: f.astype(float).to_csv().encode(),
    "row of units": lambda f: f.to_csv().replace("Sept7", "Sept7\n,µm,µm,-,-,-,-,-,-").encode(),
    "row of totals": lambda f: pd.concat([f, f.sum().to_frame("Total").T]).to_csv().encode(),
    "repeated header": lambda f: (f[:5].to_csv() + f[5:].to_csv()).encode(),
    "gzipped under a plain name": lambda f: gzip.compress(f.to_csv().encode()),
    "positions last": lambda f: f[[*f.columns[2:], "x", "y"]].to_csv().encode(),
    "genes in rows": lambda f: f.T.to_csv().encode(),
    "other columns": lambda f: f.assign(nCount_RNA=5, region="a, b\nc", score=0.5).to_csv().encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_table_gives_the_same_data(tmp_path, tissue, same, spelling):
    t = tissue()
    (tmp_path / "s.csv").write_bytes(SPELLINGS[spelling](joined(t)))
    dataset = open_dataset(tmp_path / "s.csv")
    same(dataset.adata, t.counts, t.xy)
    assert list(dataset.adata.obs_names) == t.names
    assert dataset.is_counts and dataset.unit is None and not any(note.warning for note in dataset.notes)
    assert can_open(tmp_path / "s.csv")


@pytest.mark.parametrize("genes_in_rows", [False, True])
@pytest.mark.parametrize("positions", ["shuffled", "headerless", "named headerless", "R names", "V1 V2", "parquet"])
def test_positions_in_a_second_table(tmp_path, tissue, same, genes_in_rows, positions):
    t = tissue()
    (t.counts.T if genes_in_rows else t.counts).to_csv(tmp_path / "a_counts.tsv.gz", sep="\t")
    path = tmp_path / "a_coords.csv"
    {
        "shuffled": lambda: t.xy[::-1].to_csv(path),
        "headerless": lambda: t.xy.to_csv(path, header=False, index=False),
        "named headerless": lambda: t.xy[::-1].to_csv(path, header=False),
        "R names": lambda: t.xy[::-1].rename(lambda name: name.replace("-", ".")).to_csv(path),
        "V1 V2": lambda: t.xy.set_axis(["V1", "V2"], axis=1).to_csv(path),
        "parquet": lambda: t.xy[::-1].to_parquet(path.with_suffix(".parquet")),
    }[positions]()
    same(mm.read(tmp_path), t.counts, t.xy)
    same(mm.read(tmp_path / "a_counts.tsv.gz"), t.counts, t.xy)


def test_positions_in_spot_names(tmp_path, tissue, same):
    t = tissue()
    t.counts.set_axis([f"{x}x{y}" for x, y in t.xy.to_numpy()]).T.to_csv(tmp_path / "st.tsv", sep="\t")
    same(mm.read(tmp_path / "st.tsv"), t.counts, t.xy)


def test_each_slice_gets_its_own_positions_though_barcodes_repeat(tmp_path, tissue, same):
    slices = {"slice1": tissue(1), "slice2": tissue(2), "slice10": tissue(3)}
    for name, t in slices.items():
        t.counts.to_csv(tmp_path / f"{name}_counts.csv")
        t.xy.to_csv(tmp_path / f"positions_{name}.csv")
    adata = mm.read(tmp_path)
    assert list(adata.obs["slice"].cat.categories) == list(slices) and adata.obs_names.is_unique
    same(adata, pd.concat(t.counts for t in slices.values()), pd.concat(t.xy for t in slices.values()))

    (tmp_path / "positions_slice2.csv").unlink()
    with pytest.raises(mm.InputError, match=r"slice2_counts\.csv has no positions"):
        mm.read(tmp_path)


def test_one_table_of_positions_for_all_slices(tmp_path, tissue, same):
    slices = {"A": tissue(1), "B": tissue(2)}
    for name, t in slices.items():
        t.counts.to_csv(tmp_path / f"{name}.csv")
    pd.concat(t.xy.assign(section=name) for name, t in slices.items())[::-1].to_csv(tmp_path / "meta.csv")
    same(mm.read(tmp_path), pd.concat(t.counts for t in slices.values()), pd.concat(t.xy for t in slices.values()))


def test_positions_of_other_spots_are_not_taken_by_order(tmp_path, tissue):
    t = tissue()
    t.counts.to_csv(tmp_path / "counts.csv")
    t.xy.set_axis([f"cell_{i}" for i in range(24)]).to_csv(tmp_path / "positions.csv")
    with pytest.raises(mm.InputError, match=r"positions\.csv does not fit"):
        mm.read(tmp_path)


def test_numbered_cells_are_matched_by_number_not_by_order(tmp_path, tissue, same):
    t = tissue()
    t.counts.set_axis(pd.RangeIndex(1, 25, name="cell")).to_csv(tmp_path / "counts.csv")
    t.xy.set_axis(pd.RangeIndex(1, 25, name="cell"))[:0:-1].to_csv(tmp_path / "positions.csv")
    with pytest.warns(UserWarning, match="1 spot without a position"):
        same(mm.read(tmp_path), t.counts[1:], t.xy[1:])


def test_workbook_with_counts_and_positions_on_separate_sheets(tmp_path, tissue, same):
    t = tissue()
    with pd.ExcelWriter(tmp_path / "supplement.xlsx") as book:
        pd.DataFrame(["Counts and positions of one section"]).to_excel(book, sheet_name="About", index=False)
        t.counts.T.to_excel(book, sheet_name="Counts", startrow=2, startcol=1)
        t.xy.to_excel(book, sheet_name="Positions")
    same(mm.read(tmp_path / "supplement.xlsx"), t.counts, t.xy)


def test_gene_names_turned_into_dates_are_reported(tmp_path, tissue):
    t = tissue()
    joined(t).rename(columns={"Sept7": "7-Sep"}).to_csv(tmp_path / "s.csv")
    with pytest.warns(UserWarning, match=r"1 gene name into dates \(7-Sep\)"):
        mm.read(tmp_path / "s.csv")
    joined(t).to_excel(tmp_path / "s.xlsx")
    book = openpyxl.load_workbook(tmp_path / "s.xlsx")
    book.active["I1"] = datetime.datetime(2021, 9, 7)
    book.save(tmp_path / "s.xlsx")
    with pytest.warns(UserWarning, match="2021-09-07"):
        mm.read(tmp_path / "s.xlsx")


def test_genes_are_not_mistaken_for_columns_about_spots(tmp_path, tissue, same):
    t = tissue()
    counts = t.counts.set_axis(["DDX3X", "DDX3Y", "Eif2s3x", "Eif2s3y", "PCTP", "MAX"], axis=1)
    pd.concat([t.xy, counts], axis=1).to_csv(tmp_path / "s.csv")
    same(mm.read(tmp_path / "s.csv"), counts, t.xy)


def test_a_code_page_is_guessed_aloud_and_can_be_corrected(tmp_path, tissue):
    joined(tissue()).assign(region="海马").to_csv(tmp_path / "s.csv", encoding="gbk")
    dataset = open_dataset(tmp_path / "s.csv")
    assert any(note.warning and "encoded" in note.text for note in dataset.notes)
    assert "encoding" in [choice.field for choice in dataset.choices]
    assert set(dataset.with_options(ReadOptions(encoding="gbk")).adata.obs["region"]) == {"海马"}


@pytest.mark.parametrize(("mark", "decimal"), [(",", "."), (".", ",")])
def test_a_thousands_mark_is_asked_about(tmp_path, tissue, mark, decimal):
    table = joined(tissue()).astype(int).astype(object)
    table[["x", "y"]] //= 2
    table.iloc[3, 4] = f"1{mark}234"
    table.to_csv(tmp_path / "s.tsv", sep="\t")
    with pytest.raises(Ambiguous, match=f"1{mark}234") as caught:
        mm.read(tmp_path / "s.tsv")
    assert caught.value.choice.field == "decimal"
    assert mm.read(tmp_path / "s.tsv", decimal=decimal).X[3, 2] == 1234


def test_a_square_table_of_unknown_names_is_asked_about(tmp_path):
    counts = pd.DataFrame(np.arange(16).reshape(4, 4), index=list("abcd"), columns=list("pqrs"))
    counts.to_csv(tmp_path / "counts.csv")
    (tmp_path / "coor.csv").write_text("0,0\n0,5\n5,0\n5,5\n")
    with pytest.raises(Ambiguous) as caught:
        mm.read(tmp_path)
    assert caught.value.choice.field == "genes_in"
    np.testing.assert_array_equal(mm.read(tmp_path, genes_in="rows").X.toarray(), counts.T)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-8], "Line 25 .* cut short"),
        (lambda data: gzip.compress(data)[:-30], "cut short"),
        (lambda data: data.replace(b",200.0,", b",200.0,oops", 1), "Line 2, column “Prox1”.*oops"),
        (lambda data: data.split(b"\n")[0], "no rows"),
        (lambda data: b"", "empty"),
        (lambda data: b"<!DOCTYPE html><html>Not found</html>", "web page"),
        (lambda data: np.random.default_rng(0).integers(0, 40, 5000, np.uint8).tobytes(), "not a text table"),
    ],
)
def test_a_damaged_table_is_refused_with_its_cause(tmp_path, tissue, spoil, message):
    (tmp_path / "counts.csv").write_bytes(spoil(joined(tissue()).to_csv(lineterminator="\n").encode()))
    assert can_open(tmp_path / "counts.csv")
    with pytest.raises(mm.InputError, match=message):
        mm.read(tmp_path / "counts.csv")


def test_a_missing_count_is_never_silently_zero(tmp_path, tissue):
    table = joined(tissue()).astype(float)
    table.iloc[2, 3] = np.nan
    table.to_csv(tmp_path / "s.csv")
    with pytest.warns(UserWarning, match=r"missing in 1 gene \(Neurod6\)"):
        assert "Neurod6" not in mm.read(tmp_path / "s.csv").var_names
        assert mm.read(tmp_path / "s.csv", missing="zero").X[2, 1] == 0


@pytest.mark.parametrize(("abundance", "kept"), [(1, 7), (500, 5)])
def test_unlisted_genes_are_zero_only_if_they_are_rare(tmp_path, tissue, abundance, kept):
    for seed, name in enumerate(["Rare1", "Rare2"]):
        table = joined(tissue(seed)).drop(columns="Sept7").assign(**{name: [abundance] + [0] * 23})
        table.to_csv(tmp_path / f"s{seed}.csv")
    dataset = open_dataset(tmp_path)
    assert dataset.adata.n_vars == kept
    assert any("5 of 7 genes are shared" in note.text for note in dataset.notes)
    everything = dataset.with_options(ReadOptions(genes="all"))
    assert everything.original is dataset.original
    assert everything.adata[:, "Rare2"].X.toarray().ravel().tolist() == [0] * 24 + [abundance] + [0] * 23


def test_a_long_table_of_spot_gene_and_count(tmp_path, tissue, same):
    t = tissue()
    long = joined(t).reset_index().melt(["barcode", "x", "y"], var_name="gene", value_name="count")
    long.to_csv(tmp_path / "long.csv", index=False)
    same(mm.read(tmp_path / "long.csv"), t.counts, t.xy)


def test_a_large_table_is_never_dense_and_can_be_cancelled(tmp_path):
    n, p = 4000, 2500
    with (tmp_path / "big.tsv").open("w") as file:
        file.write("\t" + "\t".join(f"Gene{j}" for j in range(p)) + "\n")
        file.writelines(
            f"{i // 50}x{i % 50}" + "\t0" * (i % p) + "\t3" + "\t0" * (p - 1 - i % p) + "\n" for i in range(n)
        )

    def cancel(fraction, message):
        if fraction > 0.2:
            raise mm.Cancelled

    with pytest.raises(mm.Cancelled):
        mm.read(tmp_path / "big.tsv", progress=cancel)
    tracemalloc.start()
    adata = mm.read(tmp_path / "big.tsv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert adata.X.nnz == n and (adata.X.indices == np.arange(n) % p).all()
    assert peak < 4 * n * p / 2


def test_slices_and_positions_in_spot_names(tmp_path, tissue):
    counts = tissue().counts
    counts.set_axis([f"0{i // 12}A_{i % 12}x3" for i in range(24)]).to_csv(tmp_path / "a.tsv", sep="\t")
    assert mm.read(tmp_path / "a.tsv").obs["slice"].tolist() == ["00A"] * 12 + ["01A"] * 12
    counts.set_axis([f"{i}_3" for i in range(24)]).to_csv(tmp_path / "a.tsv", sep="\t")
    with pytest.raises(Ambiguous, match="unless its spot names"):
        mm.read(tmp_path / "a.tsv")
    assert mm.read(tmp_path / "a.tsv", positions="names").obsm["spatial"][5].tolist() == [5, 3]


def test_columns_of_any_name_can_be_chosen_as_positions(tmp_path, tissue, same):
    t = tissue()
    joined(t).rename(columns={"x": "across", "y": "down"}).to_csv(tmp_path / "a.csv")
    same(mm.read(tmp_path / "a.csv", positions="obs/across,down"), t.counts, t.xy)


def test_other_tables_in_a_supplement_are_not_slices(tmp_path, tissue, same):
    t = tissue()
    t.counts.to_csv(tmp_path / "s_raw_counts.csv")
    np.log1p(t.counts).to_csv(tmp_path / "s_normalised.csv")
    t.xy.to_csv(tmp_path / "s_positions.csv")
    pd.DataFrame({"gene": t.counts.columns, "fold": 1.5, "p": 0.01, "rank": 1}).to_csv(tmp_path / "de.csv", index=False)
    (tmp_path / "notes.txt").write_text("Stained on Monday\n")
    with pytest.warns(UserWarning, match=r"de\.csv is passed over"):
        same(mm.read(tmp_path), t.counts, t.xy)
