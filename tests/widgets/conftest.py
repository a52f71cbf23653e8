import logging
import os
import sys

import pytest
from driving import Window


@pytest.fixture(scope="session", autouse=True)
def _display():
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        pytest.skip("the window's tests need a display: run them through scripts/test")


@pytest.fixture
def window(make_napari_viewer, qtbot, caplog):
    """A real 1366 x 768 napari window with the panel open. A fault that became a sentence fails the test."""
    from npe2 import PluginManager, PluginManifest

    manager = PluginManager.instance()
    if "napari-mmtest" not in manager:
        manager.register(PluginManifest.from_distribution("napari-mmtest"))
    window = Window(make_napari_viewer(show=True))
    yield window
    window.close()
    faults = [r for r in caplog.get_records("call") if r.name == "napari_mmtest" and r.levelno >= logging.ERROR]
    assert not faults, "\n".join(logging.Formatter().format(fault) for fault in faults)
