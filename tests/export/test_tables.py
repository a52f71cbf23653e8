import csv
import json
import struct
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from napari_mmtest import InputError, export
from napari_mmtest.export._meshes import save_meshes
from napari_mmtest.study import Mesh, Study, derived


def table(state, kind, folder):
    export.save_table(state, kind, folder / "table.csv")
    return pd.read_csv(folder / "table.csv")


def test_genes_are_in_rank_order_with_their_results(analysed, tmp_path):
    genes = table(analysed, "genes", tmp_path)
    truth = analysed.screening.table.sort_values("mm_rank")
    assert genes["gene"].str.removeprefix("'").tolist() == truth.index.tolist()
    assert genes["rank"].dropna().tolist() == list(range(1, analysed.screening.n_tested + 1))
    np.testing.assert_allclose(genes["qvalue"], truth["mm_qvalue"])
    assert (genes["domain"].notna() == genes["selected"]).all()


def test_spots_markers_and_domains_agree(analysed, tmp_path):
    spots, markers, domains = (table(analysed, kind, tmp_path) for kind in ("spots", "markers", "domains"))
    np.testing.assert_allclose(spots[["x", "y", "z"]], analysed.source.adata.obsm["spatial"])
    assert spots["domain"].value_counts().to_dict() == dict(zip(domains["domain"], domains["spots"], strict=True))
    np.testing.assert_allclose(domains["volume_mm3"] * 1e9, derived.domain_table(analysed)["volume"])
    assert set(markers["domain"]) == set(domains["domain"])
    assert not [name for name in markers if "p_val" in name or "pval" in name]


def test_slices_that_are_left_out_are_not_in_the_table_of_spots(opened, tmp_path):
    state = replace(opened, stack=opened.stack.including({1, 2}))
    assert len(table(state, "spots", tmp_path)) == len(state.stacked.rows) < opened.source.adata.n_obs


def test_new_columns_follow_the_released_ones(filtered, tmp_path):
    state = filtered
    genes, spots, domains = (table(state, kind, tmp_path) for kind in ("genes", "spots", "domains"))
    assert list(genes) == [
        *("gene", "rank", "selected", "qvalue", "statistic", "dispersion", "spatial_share", "domain"),
        *("effect", "scale_units", "pattern", "pattern_fit", "gene_kind"),
    ]
    assert list(spots)[:7] == ["spot", "slice", "x", "y", "z", "domain", "domain_confidence"]
    assert list(domains) == ["domain", "color", "spots", "slices", "volume_units3", "mean_confidence"]

    genes = genes.set_index("gene").loc[state.source.genes]
    np.testing.assert_allclose(genes["effect"], state.screening.table["mm_effect"])
    np.testing.assert_allclose(genes["scale_units"], state.screening.table["mm_scale"])
    assert genes["gene_kind"].dropna().to_dict() == {
        "mt-Co1": "mitochondrial",
        "Rpl13": "ribosomal",
        "Hbb-bs": "haemoglobin",
    }
    np.testing.assert_array_equal(genes["pattern"].fillna(0) - 1, state.patterns.found.labels)

    counts = state.source.adata.X.toarray()
    np.testing.assert_allclose(spots["total_counts"], counts.sum(axis=1))
    np.testing.assert_allclose(spots["mito_share"], counts[:, 0] / counts.sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(spots["pattern_2"], state.patterns.scores[:, 1], rtol=1e-5)
    means = spots.groupby("domain")["domain_confidence"].mean()
    np.testing.assert_allclose(domains["mean_confidence"], means[domains["domain"]], rtol=1e-5)


def test_spots_that_were_left_out_are_listed_with_the_reason(filtered, tmp_path):
    state = filtered
    spots = table(state, "spots", tmp_path)
    np.testing.assert_array_equal(spots["left_out"], ~state.stacked.included)
    assert (spots["domain"].isna() == spots["left_out"]).all()
    assert (spots["left_out_because"] == "with under 380 counts").tolist() == (spots["total_counts"] < 380).tolist()
    assert set(spots["left_out_because"].dropna()) == {"with under 380 counts", "by hand"}


def test_patterns_of_other_genes_are_not_listed_beside_the_present_ones(filtered, tmp_path):
    study = Study(filtered)
    study.set_test(fdr=0.5)
    assert not [
        name for kind in ("genes", "spots") for name in table(study.current, kind, tmp_path) if "pattern" in name
    ]


@pytest.mark.parametrize("kind", ["genes", "spots", "markers", "domains"])
def test_names_stay_text_in_spreadsheets(analysed, awkward, tmp_path, kind):
    export.save_table(analysed, kind, tmp_path / "a.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active.iter_rows() for cell in row]
    assert set(awkward) <= {cell.value for cell in cells if cell.data_type == "s"}
    assert {cell.data_type for cell in cells} <= {"s", "n", "b"}
    export.save_table(analysed, kind, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        fields = {field for row in csv.reader(file) for field in row}
    assert {"'=1+1", *awkward[1:]} <= fields
    assert not any(field.startswith("=") for field in fields)


@pytest.mark.parametrize("kind", ["genes", "markers", "domains"])
def test_a_table_without_results_is_refused(opened, tmp_path, kind):
    with pytest.raises(InputError, match="Run the MM-test"):
        export.save_table(opened, kind, tmp_path / "a.csv")


def triangles_of(path):
    """Read a mesh file back as (faces, 3 corners, xyz)."""
    data = path.read_bytes()
    if path.suffix == ".stl":
        return np.frombuffer(data, [("n", "<f4", 3), ("v", "<f4", (3, 3)), ("a", "<u2")], offset=84)["v"]
    if path.suffix == ".obj":
        rows = [line.split() for line in data.decode().splitlines()]
        vertices = np.array([row[1:4] for row in rows if row[0] == "v"], float)
        return vertices[np.array([row[1:] for row in rows if row[0] == "f"], int) - 1]
    if path.suffix == ".ply":
        head, body = data.split(b"end_header\n", 1)
        count = int(head.split(b"element vertex ")[1].split()[0])
        vertices = np.frombuffer(body, [("v", "<f4", 3), ("c", "u1", 3)], count)
        return vertices["v"][np.frombuffer(body, [("n", "u1"), ("f", "<i4", 3)], offset=vertices.nbytes)["f"]]
    total, size = struct.unpack_from("<II", data, 8)
    assert total == len(data)
    scene, body = json.loads(data[20 : 20 + size]), data[28 + size :]
    views = [body[view["byteOffset"] :][: view["byteLength"]] for view in scene["bufferViews"]]
    pairs = zip(views[::2], views[1::2], strict=True)
    return np.concatenate(
        [np.frombuffer(v, "<f4").reshape(-1, 3)[np.frombuffer(f, "<u4").reshape(-1, 3)] for v, f in pairs]
    )


@pytest.mark.parametrize("ending", export.MESH_FORMATS)
def test_mesh_files_hold_every_triangle(tmp_path, ending):
    rng = np.random.default_rng(0)
    meshes = [
        Mesh(name, "#3d8bf2", rng.normal(size=(9, 3)), rng.integers(9, size=(5, 3))) for name in ("a\nv 1", "海马")
    ]
    save_meshes(meshes, tmp_path / f"a.{ending}")
    expected = np.concatenate([mesh.vertices[mesh.faces] for mesh in meshes])
    np.testing.assert_allclose(triangles_of(tmp_path / f"a.{ending}"), expected, atol=1e-6)


def test_surfaces_are_saved_in_true_proportions(analysed, tmp_path):
    state = replace(analysed, view=replace(analysed.view.with_surface(3, True), z_stretch=5.0))
    export.save_surfaces(state, tmp_path / "a.ply")
    surface = derived.surface(state, state.domains, 3)
    np.testing.assert_allclose(triangles_of(tmp_path / "a.ply"), surface.vertices[surface.faces], rtol=1e-5, atol=1e-2)


def test_a_genes_surface_is_saved_when_it_is_on_view(filtered, tmp_path):
    view = replace(filtered.view.by_gene(3), level=0.8)
    export.save_surfaces(replace(filtered, view=view), tmp_path / "a.obj")
    assert (tmp_path / "a.obj").read_text().count("o ") == 1
    assert triangles_of(tmp_path / "a.obj")[..., 0].max() < 600  # the gene marks the band where x is under 450
