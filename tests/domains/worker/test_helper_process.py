import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import napari_mmtest as mm
from napari_mmtest._core.progress import silent
from napari_mmtest.domains.worker._process import Worker

TWO_TRIANGLES = (6, np.array([[0, 1], [1, 2], [0, 2], [3, 4], [4, 5], [3, 5]]), np.ones(6), "louvain", 1.0, None, 1, 0)


@pytest.fixture
def worker():
    worker = Worker()
    yield worker
    worker.stop()


def started_by(action):
    before = set(psutil.Process().children())
    action()
    (process,) = set(psutil.Process().children()) - before
    return process


def triangles(worker):
    return worker.run("communities", TWO_TRIANGLES, silent, "")[0].tolist()


def test_cancelling_ends_the_process(worker):
    def cancel(fraction, message):
        raise mm.Cancelled

    process = started_by(worker.warm)
    with pytest.raises(mm.Cancelled):
        worker.run("communities", TWO_TRIANGLES, cancel, "")
    assert not process.is_running()
    assert triangles(worker) == [0, 0, 0, 1, 1, 1]


def test_a_process_that_dies_is_reported_and_replaced(worker):
    process = started_by(worker.warm)
    with pytest.raises(RuntimeError, match="helper process stopped"):
        worker.run("communities", TWO_TRIANGLES, lambda *_: process.is_running() and process.kill(), "")
    assert triangles(worker) == [0, 0, 0, 1, 1, 1]


def test_a_failing_job_is_reported(worker):
    with pytest.raises(RuntimeError, match="TypeError"):
        worker.run("communities", (), silent, "")


def test_threads_may_ask_at_once(worker):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(triangles, [worker] * 3)) == [[0, 0, 0, 1, 1, 1]] * 3


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_leaves_no_process_or_heavy_import(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, psutil, napari_mmtest as mm\n"
        "adata = mm.simulated_brain(n_spots=300, n_genes=100, n_slices=2)\n"
        "adata.var['mm_selected'] = True\n"
        "mm.find_domains(adata)\n"
        "assert not {'igraph', 'umap', 'sklearn', 'skimage', 'napari'} & set(sys.modules)\n"
        "print(*(child.pid for child in psutil.Process().children()))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert not psutil.pid_exists(int(done.stdout))


def test_the_process_is_not_given_stdin(worker, monkeypatch):
    given, start = {}, subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *args, **kwargs: given.update(kwargs) or start(*args, **kwargs))
    assert triangles(worker) == [0, 0, 0, 1, 1, 1]
    assert given["stdin"] == subprocess.DEVNULL
