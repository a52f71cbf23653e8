import doctest
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from studies import small_brain

import napari_mmtest as mm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_in(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def test_importing_the_package_and_asking_the_reader_load_nothing_heavy(tmp_path):
    program = """if True:
        import sys
        import napari_mmtest, napari_mmtest._plugin
        assert napari_mmtest._plugin.get_reader("picture.tif") is None
        print([name for name in ("napari", "qtpy", "numba", "anndata", "sklearn", "matplotlib") if name in sys.modules])
    """
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == "[]"


def test_every_public_name_is_there_and_documented():
    reference = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert all(getattr(mm, name).__doc__ and f"mm.{name}" in reference for name in mm.__all__)


@pytest.mark.parametrize("name", [name for name in mm.__all__ if name.islower()])
def test_every_public_function_has_an_example_that_runs(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(mm, name)), {"mm": mm}, name, None, 0)
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed


def test_the_installed_manifest_is_valid_and_its_commands_exist():
    from npe2 import PluginManifest

    manifest = PluginManifest.from_distribution("napari-mmtest")
    manifest.validate_imports()
    assert manifest.contributions == PluginManifest.from_file(ROOT / "napari.yaml").contributions


@pytest.mark.parametrize("page", [page for page in PAGES if python_in(page)], ids=lambda page: page.name)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in python_in(page):
        exec(compile(block, page.name, "exec"), names)
    assert len(names) > 2


def test_links_and_pictures_in_the_docs_exist():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_domains_follow_the_layer_and_positions_that_were_tested():
    plain, moved = small_brain(), small_brain()
    moved.layers["counts"], moved.X = moved.X, moved.X.astype("float32").log1p()
    moved.obsm["xyz"] = moved.obsm.pop("spatial")
    mm.mm_test(plain)
    mm.mm_test(moved, layer="counts", spatial_key="xyz")
    for adata in (plain, moved):
        mm.find_domains(adata, method="kmeans", n_domains=5, smoothing=0.5)
    assert plain.obs["domain"].equals(moved.obs["domain"])
