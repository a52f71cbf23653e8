import os
import subprocess
import sys
from dataclasses import fields
from io import BytesIO, TextIOWrapper

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from studies import analysed, analysed_bands, small_brain

import napari_mmtest as mm
from napari_mmtest import domains, io, screening
from napari_mmtest._cli import main, run_parser
from napari_mmtest._core.log import log_file
from napari_mmtest.study import save_study


@pytest.fixture
def brain(tmp_path):
    small_brain().write_h5ad(tmp_path / "brain.h5ad")
    return str(tmp_path / "brain.h5ad")


def test_run_needs_no_display_or_qt_and_gives_what_python_gives(brain, tmp_path):
    program = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["napari", "qtpy", "vispy", "OpenGL"]))
        from napari_mmtest._cli import main
        sys.exit(main())
    """
    options = ["--beta", "0.7", "--family", "poisson", "--fdr", "0.1", "--no-adjust-depth", "--n_domains", "6"]
    env = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    command = [sys.executable, "-c", program, "run", brain, "--out", str(tmp_path / "out"), *options]
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    assert "genes vary in space, at 10% FDR" in done.stdout and "100%" in done.stderr

    adata = small_brain()
    mm.mm_test(adata, beta=0.7, family="poisson", fdr=0.1, adjust_depth=False)
    mm.find_domains(adata, method="auto", n_domains=6)
    out = tmp_path / "out"
    assert list(pd.read_csv(out / "genes.csv")["gene"]) == list(adata.var.sort_values("mm_rank").index)
    assert list(pd.read_csv(out / "spots.csv", dtype=str)["domain"]) == list(adata.obs["domain"])
    assert list(ad.read_h5ad(out / "study.h5ad").obs["domain"]) == list(adata.obs["domain"])
    assert len(np.unique(np.asarray(Image.open(out / "figure.png").convert("L"))[::8, ::8])) > 20
    assert (out / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert "0.7" in (out / "methods.txt").read_text("utf-8") and (out / "view.html").stat().st_size > 1e5


def test_every_setting_has_an_option():
    options = {action.dest for action in run_parser()._actions}
    assert {
        field.name
        for kind in (screening.ScreeningSettings, domains.DomainSettings, io.ReadOptions)
        for field in fields(kind)
    } <= options


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--beta", "7"], "β"),
        (["--fdr", "5"], "FDR"),
        (["--method", "kmeans"], "how many domains"),
        (["--sample"], "alone"),
    ],
)
def test_a_wrong_option_is_one_sentence(brain, tmp_path, capsys, options, cause):
    assert main(["run", brain, "--out", str(tmp_path / "out"), "--quiet", *options]) == 2
    assert cause.lower() in capsys.readouterr().err.lower().replace("beta", "β")
    assert not (tmp_path / "out").exists()


def test_values_that_are_not_counts_need_the_gaussian_family_by_name(tmp_path, capsys):
    adata = small_brain()
    adata.X = adata.X.astype(np.float32).log1p()
    adata.write_h5ad(tmp_path / "logged.h5ad")
    assert main(["run", str(tmp_path / "logged.h5ad"), "--out", str(tmp_path / "out"), "--quiet"]) == 2
    assert "--family gaussian" in capsys.readouterr().err


def test_an_input_is_not_replaced_unasked(tmp_path, capsys):
    small_brain().write_h5ad(tmp_path / "study.h5ad")
    before = (tmp_path / "study.h5ad").read_bytes()
    assert main(["run", str(tmp_path / "study.h5ad"), "--out", str(tmp_path), "--quiet"]) == 2
    assert "--overwrite-input" in capsys.readouterr().err and (tmp_path / "study.h5ad").read_bytes() == before


@pytest.mark.slow
def test_with_no_spatial_gene_the_results_are_still_written(tmp_path, capsys):
    adata = small_brain()
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    adata.write_h5ad(tmp_path / "noise.h5ad")
    assert main(["run", str(tmp_path / "noise.h5ad"), "--out", str(tmp_path), "--quiet", "--fdr", "0.001"]) == 0
    assert "No gene is selected" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "genes.csv")) == adata.n_vars and (tmp_path / "figure.png").exists()


@pytest.mark.slow
def test_run_on_a_cluster_gives_the_same_table(brain, tmp_path):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert main(["run", brain, "--out", str(tmp_path), "--quiet", "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks > 0
    adata = small_brain()
    mm.mm_test(adata, beta="all")
    assert np.array_equal(
        ad.read_h5ad(tmp_path / "study.h5ad").var["mm_statistic"], adata.var["mm_statistic"], equal_nan=True
    )


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_the_window_without_a_display_points_to_run(monkeypatch, capsys):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert main([]) == 2
    assert "napari-mmtest run" in capsys.readouterr().err


def test_a_table_inside_an_input_folder_is_not_replaced(tmp_path, capsys):
    adata = small_brain()[:300]
    adata.to_df().to_csv(tmp_path / "counts.csv")
    pd.DataFrame(adata.obsm["spatial"][:, :2], index=adata.obs_names, columns=["x", "y"]).to_csv(tmp_path / "spots.csv")
    assert main(["run", str(tmp_path), "--out", str(tmp_path), "--quiet"]) == 2
    assert "spots.csv is an input" in capsys.readouterr().err


@pytest.mark.slow
def test_a_saved_studys_domains_are_not_written_for_a_run_that_finds_none(tmp_path):
    save_study(analysed(), tmp_path / "saved.h5ad")
    assert main(["run", str(tmp_path / "saved.h5ad"), "--out", str(tmp_path), "--quiet", "--fdr", "0.00001"]) == 0
    assert "domain" not in pd.read_csv(tmp_path / "spots.csv")


@pytest.mark.parametrize("encoding", ["cp1252", "gbk", "cp932"])
def test_output_survives_a_code_page_that_lacks_its_letters(tmp_path, monkeypatch, encoding):
    out = TextIOWrapper(BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr("napari_mmtest._batch.run", lambda options: print("β 0.9, 300 µm, 한"))
    assert main(["run", "--sample", "--out", str(tmp_path)]) == 0
    beta, micro = ("beta", "µ") if encoding == "cp1252" else ("β", "u")
    assert out.buffer.getvalue().decode(encoding).strip() == f"{beta} 0.9, 300 {micro}m, \\ud55c"


def test_a_fault_of_ours_is_owned_and_logged(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("napari_mmtest._batch.run", lambda options: {}["absent"])
    assert main(["run", "--sample", "--out", str(tmp_path)]) == 1
    said = capsys.readouterr().err
    assert "fault in napari-mmtest" in said and "Traceback" not in said and "KeyError" in log_file().read_text("utf-8")


@pytest.mark.slow
def test_quality_control_by_flags_on_a_saved_study_with_a_short_log(tmp_path, capsys):
    state = analysed_bands()
    save_study(state, tmp_path / "saved.h5ad")
    (tmp_path / "folds.txt").write_text("spot0\r\nspot5\r\n", "utf-8-sig")
    flags = ["--only-domains", "1", "2", "--leave-out", str(tmp_path / "folds.txt"), "--min-genes", "79"]
    assert main(["run", str(tmp_path / "saved.h5ad"), "--out", str(tmp_path / "out"), *flags]) == 0
    saved = ad.read_h5ad(tmp_path / "out" / "study.h5ad")
    kept = (state.domains.labels < 2) & (state.source.metrics.genes >= 79) & ~saved.obs_names.isin(["spot0", "spot5"])
    assert np.array_equal(saved.obs["domain"].notna(), kept)
    said = capsys.readouterr()
    assert "with under 79 genes detected" in said.out and "\r" not in said.err and len(said.err.splitlines()) < 12
