"""Threads, layouts, files, the cache, little memory and a cluster all give the same numbers."""

import importlib.util
import os
import threading
import time
from dataclasses import replace

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import napari_mmtest as mm
from napari_mmtest._core.data.tissue import Tissue
from napari_mmtest._core.jit import kernel
from napari_mmtest.screening import Cache, ScreeningSettings, screen
from napari_mmtest.screening._workers import Workers
from napari_mmtest.screening.engine import _fast, _memory, _reader

USUAL = ScreeningSettings(knockoff_draws=2)
VARIANTS = [USUAL, replace(USUAL, slices="separate", beta=0.6), replace(USUAL, exact=True)]
VARIANTS += [replace(settings, beta="all") for settings in VARIANTS]
LAYOUTS = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix, "dense": lambda matrix: matrix.toarray()}


@pytest.fixture(scope="module")
def tissue(make_tissue):
    return Tissue.from_adata(make_tissue(side=14, genes=90, spatial=30))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(_reader, "CHUNK_VALUES", 5000)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.table, expected.table, check_exact=True)
    np.testing.assert_array_equal(found.knockoffs, expected.knockoffs)
    assert expected.n_selected


def on_disk(matrix, path):
    if path.suffix == ".zarr":
        anndata.io.write_elem(zarr.open_group(path, mode="w"), "X", matrix)
        stored = zarr.open_group(path, mode="r")["X"]
    else:
        with h5py.File(path, "w") as file:
            anndata.io.write_elem(file, "X", matrix)
        stored = h5py.File(path, "r")["X"]
    return anndata.io.sparse_dataset(stored) if sparse.issparse(matrix) else stored


@pytest.mark.parametrize("settings", VARIANTS)
def test_any_number_of_threads(tissue, settings):
    one = screen(tissue, settings, n_threads=1)
    assert_same(screen(tissue, settings, n_threads=7), one)
    other = screen(tissue, replace(settings, seed=1))
    assert other.table["mm_statistic"].equals(one.table["mm_statistic"])
    assert not np.array_equal(other.knockoffs, one.knockoffs)


def test_a_genes_knockoffs_depend_on_neither_other_genes_nor_the_order_of_spots(tissue):
    settings = replace(USUAL, adjust_depth=False)
    genes, spots = np.arange(80, 3, -7), np.random.default_rng(0).permutation(len(tissue.slices))
    some = Tissue(
        tissue.counts[spots][:, genes], tissue.genes[genes], tissue.positions[spots], tissue.slices[spots], ()
    )
    expected = screen(tissue, settings).knockoffs.reshape(2, -1)[:, genes]
    np.testing.assert_array_equal(screen(some, settings).knockoffs.reshape(2, -1), expected)


def test_namesakes_get_knockoffs_of_their_own(tissue):
    twins = replace(tissue, counts=tissue.counts[:, [40, 40]], genes=pd.Index(["a", "a"]))
    first, second = screen(twins, ScreeningSettings(adjust_depth=False)).knockoffs.reshape(-1, 2).T
    assert (first != second).mean() > 0.9


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("place", ["memory", "x.h5", "x.zarr"])
@pytest.mark.slow
def test_any_layout_in_memory_or_on_disk(tissue, tmp_path, layout, place):
    def stored(matrix, prefix):
        matrix = LAYOUTS[layout](matrix)
        return replace(tissue, counts=matrix if place == "memory" else on_disk(matrix, tmp_path / (prefix + place)))

    counts, rows = stored(tissue.counts, "counts"), np.arange(30, 350)
    for settings in VARIANTS:
        assert_same(screen(counts, settings), screen(tissue, settings))
    assert_same(screen(counts.take(rows), USUAL), screen(tissue.take(rows), USUAL))
    logged, gaussian = tissue.counts.log1p(), replace(USUAL, family="gaussian")
    assert_same(screen(stored(logged, "log"), gaussian), screen(replace(tissue, counts=logged), gaussian))


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.slow
def test_chunked_and_lazy_matrices(tissue, tmp_path):
    lazy = pytest.importorskip("dask.array").from_array(tissue.counts, chunks=(100, 90), asarray=False)
    chunked = zarr.create_array(tmp_path / "x.zarr", data=tissue.counts.toarray(), chunks=(150, 25))
    for matrix in (lazy, chunked):
        for settings in VARIANTS[::2] + VARIANTS[3::2]:
            assert_same(screen(replace(tissue, counts=matrix), settings), screen(tissue, settings))


def test_a_backed_file(adata, tmp_path):
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for each in (adata, backed):
        mm.mm_test(each)
    pd.testing.assert_frame_equal(backed.var, adata.var, check_exact=True, check_index_type=False)


def test_unsorted_repeated_and_zero_entries_are_read_right_and_left_alone(tissue):
    expected, counts = screen(tissue, USUAL), tissue.counts
    order = np.concatenate(
        [np.arange(b - 1, a - 1, -1) for a, b in zip(counts.indptr, counts.indptr[1:], strict=False)]
    )
    unsorted = sparse.csr_matrix((counts.data[order], counts.indices[order], counts.indptr), counts.shape)
    halves = np.column_stack([counts.data - 1, np.ones_like(counts.data)]).ravel()
    repeated = sparse.csr_matrix((halves, counts.indices.repeat(2), 2 * counts.indptr), counts.shape)
    zeros = sparse.csr_matrix(counts.toarray() + 1)
    zeros.data -= 1
    for matrix in (unsorted, repeated, zeros, counts.astype(np.uint16)):
        before = matrix.indices.copy()
        assert_same(screen(replace(tissue, counts=matrix), USUAL), expected)
        np.testing.assert_array_equal(matrix.indices, before)


def test_the_cache_spares_the_matrix_and_changes_nothing(make_tissue, monkeypatch):
    tissue = Tissue.from_adata(make_tissue(side=40, genes=24))
    changes = [{"beta": 0.8}, {"family": "poisson"}, {"beta": 0.7, "family": "poisson"}]
    expected = [screen(tissue, replace(USUAL, **change)) for change in changes]
    cache = Cache()
    screen(tissue, USUAL, cache=cache)
    monkeypatch.delattr(_reader.MatrixReader, "_compressed")
    for change, fresh in zip(changes, expected, strict=True):
        assert_same(screen(tissue, replace(USUAL, **change), cache=cache), fresh)


@pytest.mark.parametrize("limit", [2**30, 400_000])
@pytest.mark.slow
def test_the_cache_follows_every_setting_within_its_limit(tissue, limit):
    cache, random = Cache(limit), np.random.default_rng(0)
    changes = [
        {}, {"seed": 3}, {"min_spots": 200}, {"adjust_depth": False}, {"family": "gaussian"}, {"slices": "separate"},
        {"knockoff_draws": None}, {"rule": "paper"}, {"exact": True}, {"beta": "auto"}, {"beta": "all"},
        {"beta": "all", "family": "poisson"}, {"adjust_depth": "total"}, {"distance": "other"},
        {"distance": "other"}, {"distance": "position+histology"},
    ]  # fmt: skip
    for change in changes:
        settings, features = replace(USUAL, **change), random.normal(tissue.positions, 1)
        assert_same(
            screen(tissue, settings, features=features, cache=cache), screen(tissue, settings, features=features)
        )
        assert 0 < cache.nbytes <= limit
    fewer = tissue.take(np.arange(300))
    assert_same(screen(fewer, USUAL, cache=cache), screen(fewer, USUAL))


def test_cancelling_at_any_report_leaves_the_cache_valid(tissue):
    reports = []
    expected = screen(tissue, USUAL, progress=lambda share, _: reports.append((share, threading.get_ident())))
    assert reports == sorted(reports)
    assert reports[-1][0] == 1
    assert {thread for _, thread in reports} == {threading.get_ident()}
    for share in sorted({share for share, _ in reports}):

        def progress(done, message, share=share):
            if done >= share:
                raise mm.Cancelled

        cache = Cache()
        with pytest.raises(mm.Cancelled):
            screen(tissue, USUAL, cache=cache, progress=progress)
        assert_same(screen(tissue, USUAL, cache=cache), expected)


def test_cancelling_stops_kernels_midway_and_keeps_none_of_their_work(tissue, monkeypatch):
    expected, cache, started = screen(tissue, USUAL), Cache(), threading.Event()
    draw = _fast.draw_knockoffs

    def draw_when_cancelled(*arguments):
        started.set()
        while not arguments[-1][0]:
            time.sleep(0.01)
        draw(*arguments)

    def progress(done, message):
        if started.is_set():
            raise mm.Cancelled

    with monkeypatch.context() as patch, pytest.raises(mm.Cancelled):
        patch.setattr(_fast, "draw_knockoffs", draw_when_cancelled)
        screen(tissue, USUAL, cache=cache, progress=progress)
    for thread in threading.enumerate():
        if thread.name.startswith("mm-test"):
            thread.join()
    assert_same(screen(tissue, USUAL, cache=cache), expected)


def test_little_memory_means_more_passes_and_too_little_a_refusal(make_tissue, tmp_path, monkeypatch):
    tissue = Tissue.from_adata(make_tissue(genes=600, spatial=100))
    expected = screen(tissue, USUAL)
    stored = replace(tissue, counts=on_disk(tissue.counts, tmp_path / "x.h5"))
    passes, score_span = [], _fast.score_span
    monkeypatch.setattr(_fast, "score_span", lambda *arguments: passes.append(1) or score_span(*arguments))
    monkeypatch.setattr(_reader, "CHUNK_VALUES", 20_000)
    monkeypatch.setattr(_memory, "free_memory", lambda: 7_000_000)
    assert_same(screen(stored, USUAL), expected)
    assert len(passes) == 3
    monkeypatch.setattr(_memory, "free_memory", lambda: 2_000_000)
    with pytest.raises(mm.InputError, match=r"needs about \d+ MB of free memory, and 2 MB is free"):
        screen(stored, USUAL)
    assert len(passes) == 3


@pytest.mark.parametrize("user_folder", [True, False])
def test_kernels_work_where_the_package_cannot_be_written_to(tmp_path, monkeypatch, user_folder):
    # A file in a folder's place stops even an administrator from writing there.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "user").mkdir() if user_folder else (tmp_path / "user").touch()
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "user"))
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "installed.py").write_text("def twice(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("installed", tmp_path / "installed.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert kernel()(module.twice)(4) == 8
    if os.name == "posix":
        assert bool(list(tmp_path.rglob("*.nbc"))) == user_folder


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("layout", "place"), [("csr", "memory"), ("csc", "x.h5"), ("csr", "x.zarr"), ("dense", "x.h5")]
)
@pytest.mark.slow
def test_a_cluster(tissue, client, tmp_path, layout, place):
    matrix = LAYOUTS[layout](tissue.counts)
    stored = replace(tissue, counts=matrix if place == "memory" else on_disk(matrix, tmp_path / place))
    for settings in VARIANTS[::2] + VARIANTS[3::2]:
        assert_same(screen(stored, settings, client=client), screen(tissue, settings))


def test_large_arrays_cross_the_cluster_aligned(client):
    """numpy adds up an unaligned array in another order, which would change the last digits of the depth."""

    tasks = [(2**power,) for power in range(16, 23)]
    found = Workers(client=client).map(lambda _, size: np.arange(size), tasks, lambda *_: None, "", remote=True)
    for values, (size,) in zip(found, tasks, strict=True):
        assert values.flags.aligned and values.flags.writeable
        np.testing.assert_array_equal(values, np.arange(size))


def test_a_worker_killed_midway(tissue, client, tmp_path):
    from distributed import WorkerPlugin

    mark = tmp_path / "killed"

    class DieOnce(WorkerPlugin):
        """Ends its own process as it starts on genes for the second time, unless another worker has."""

        def setup(self, worker):
            self.worker, self.spans = worker, 0

        def transition(self, key, start, finish, **details):
            if finish == "executing" and key.startswith("score_span"):
                self.spans += 1
                if self.spans == 2 and not mark.exists():
                    mark.touch()
                    os._exit(1)

    client.register_plugin(DieOnce(), name="die-once")
    stored = replace(tissue, counts=on_disk(tissue.counts.tocsc(), tmp_path / "x.h5"))
    assert_same(screen(stored, USUAL, client=client), screen(tissue, USUAL))
    assert mark.exists()
