from pathlib import Path

import pytest

pytest_plugins = ["figure_fixtures"]
REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give the window's tests, which share a screen and a clipboard, one process, and the rest another."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group("window" if "widgets" in item.path.parts[-3:] else "rest"))
        if "real_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data sets, which is not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the published data sets (../shared/data) are not here")
    return REAL_DATA


@pytest.fixture(autouse=True)
def recovery_folder(tmp_path_factory, monkeypatch):
    """Keep the tests' unsaved work and logs out of the user's own."""
    folder = tmp_path_factory.mktemp("unsaved")
    monkeypatch.setenv("NAPARI_MMTEST_RECOVERY", str(folder))
    monkeypatch.setenv("NAPARI_MMTEST_LOGS", str(tmp_path_factory.mktemp("logs")))
    return folder
