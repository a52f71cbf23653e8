import numpy as np
import pytest

from napari_mmtest._core import log
from napari_mmtest._core.files import safe_name


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(log.FOLDER_VARIABLE, str(tmp_path / "logs"))
    return tmp_path / "logs"


def failure():
    try:
        try:
            np.loadtxt(["patient_Müller"])
        except ValueError:
            safe_name(7)
    except TypeError as error:
        error.add_note("slice patient_Müller")
        return error


def test_the_details_hold_versions_and_the_traceback_but_no_data_or_folders(folder):
    report = log.report_bug(failure(), "reading patient_Müller.csv")
    assert "fault in napari-mmtest" in report.message
    assert str(folder) in report.message
    for wanted in (
        f"numpy {np.__version__}",
        '"numpy/lib/',
        '"napari_mmtest/_core/files.py"',
        "ValueError",
        "TypeError",
    ):
        assert wanted in report.details
    assert "patient" not in report.details
    assert "site-packages" not in report.details
    assert "could not convert string 'patient_Müller'" in log.log_file().read_text("utf-8")


def test_the_log_is_rotated(folder, monkeypatch):
    monkeypatch.setattr(log, "_MAX_LOG_BYTES", 100)
    for _ in range(3):
        log.report_bug(failure())
    assert len(list(folder.iterdir())) == 2
    assert log.log_file().read_text("utf-8").count("Something went wrong") == 1


def test_a_log_that_cannot_be_written_is_not_promised(folder):
    folder.write_text("a file in the folder's place")
    report = log.report_bug(failure())
    assert "logged" not in report.message
    assert "TypeError" in report.details
