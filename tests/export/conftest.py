import numpy as np
import pytest
import studies
from browsing import CHROMIUM, chromium

from napari_mmtest.study import Study, opening


@pytest.fixture(scope="session")
def filtered(tmp_path_factory):
    """Four bands after the main button, with a threshold, a corner left out by hand and three genes skipped."""
    path = tmp_path_factory.mktemp("bands") / "bands.h5ad"
    studies.banded().write_h5ad(path)
    study = Study(opening.open_files([path]))
    study.set_quality(min_counts=380, skip_mito_ribo_hb=True)
    study.leave_out(np.all(study.current.stacked.positions[:, :2] > 1450, axis=1))
    return studies.main_button(study.current)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    with chromium(playwright) as launched:
        yield launched
