import csv
import json
import runpy
import struct
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import napari_mmtest as mm
from napari_mmtest import InputError, export
from napari_mmtest.export._meshes import save_meshes
from napari_mmtest.slices import Pose
from napari_mmtest.study import Mesh, Study, analysis, curation, derived, opening, save_study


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


def test_the_methods_tell_how_the_results_were_made_not_what_the_controls_say(analysed):
    study = Study(analysed)
    study.set_test(beta=0.55, family="poisson")
    study.set_clustering(smoothing=0.5)
    study.set_stack(analysed.stack.including({0}), "")
    text, result = export.methods_text(study.current), analysed.screening
    assert text == export.methods_text(analysed)
    for fact in (
        "simulated",
        f"{analysed.source.adata.n_obs:,} spots in 6 slices",
        "negative binomial variance function and β = 0.9",
        f"{result.n_selected} of {result.n_tested} tested genes were selected at an FDR of 5%",
        "k-means (k = 7",
        "sequencing depth",
        "knockoff+",
        f"napari-mmtest {mm.__version__}",
        f"NumPy {np.__version__}",
        "arXiv:2603.09061",
    ):
        assert fact in text


def test_the_methods_follow_other_settings_and_own_up_to_edits(analysed):
    study = Study(analysed)
    study.edit_domains(curation.merge(analysed.domains, {0, 6}))
    study.set_test(adjust_depth=False, rule="paper", exact=True, family="poisson")
    study.set_tested(analysis.run_test(study.current))
    text = export.methods_text(study.current)
    assert not any(words in text for words in ("sequencing depth", "knockoff+", "binned"))
    assert all(
        words in text for words in ("quasi-Poisson", "of an earlier run", "merged 7 into =1+1", "6 spatial domains")
    )


def assert_script_repeats(state, folder):
    export.save_text(export.script_text(state), folder / "repeat.py")
    assert "napari_mmtest." not in (folder / "repeat.py").read_text("utf-8")
    adata = runpy.run_path(str(folder / "repeat.py"))["adata"]
    assert (
        adata.var_names[adata.var["mm_selected"]].tolist() == state.source.genes[np.sort(state.selected_genes)].tolist()
    )
    np.testing.assert_allclose(adata.var["mm_statistic"], state.screening.table["mm_statistic"], rtol=1e-6)
    if state.domains is not None:
        np.testing.assert_array_equal(adata.obs["domain"].cat.codes, state.domains.labels[state.stacked.rows])


def test_the_script_gives_the_same_genes_and_domains_after_a_new_fdr(analysed, tmp_path):
    study = Study(analysed)
    study.set_test(fdr=0.3)
    assert_script_repeats(study.current, tmp_path)


@pytest.mark.parametrize(("has_z", "slices"), [(True, "stack"), (False, "stack"), (False, "separate")])
def test_the_script_repeats_excluded_reordered_and_aligned_slices(brain, awkward, tmp_path, has_z, slices):
    adata = brain.copy()
    adata.obs["slice"] = adata.obs["slice"].cat.rename_categories([*awkward, "'''\"\"\"\\"])
    adata.obsm["spatial"] = adata.obsm["spatial"][:, : 2 + has_z]
    adata.write_h5ad(tmp_path / "data.h5ad")
    study = Study(opening.open_files([tmp_path / "data.h5ad"]))
    stack = study.current.stack.swapped(0, 3).with_pose(1, Pose(33.3, True, 120.5, -40)).with_pose(4, Pose(-170))
    study.set_stack(stack.including({0, 1, 3, 4, 5}), "")
    study.set_test(beta=0.7, seed=4, slices=slices)
    study.set_tested(analysis.run_test(study.current))
    study.set_clustering(method="kmeans", n_domains=4, smoothing=0.6)
    study.set_domains(analysis.find_domains(study.current))
    assert_script_repeats(study.current, tmp_path)
    save_study(study.current, tmp_path / "study.h5ad")
    assert_script_repeats(opening.open_files([tmp_path / "study.h5ad"]), tmp_path)
