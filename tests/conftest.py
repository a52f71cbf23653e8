from pathlib import Path

import pytest

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data sets, which is not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the published data sets (../shared/data) are not here")
    return REAL_DATA
