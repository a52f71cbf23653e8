import hashlib
import http.server
import re
import shutil
import tarfile
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from napari_mmtest import Cancelled, InputError
from napari_mmtest._core.data.images import slice_images
from napari_mmtest.io import SAMPLES, open_sample


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A loopback server in place of both hosts."""
    state = SimpleNamespace(folder=tmp_path / "served", cache=tmp_path / "cache", fault=None, requests=0)
    state.folder.mkdir()
    released = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            if state.fault == "silent":
                released.wait(30)
                return
            if state.fault == "absent":
                self.send_error(404)
                return
            body = (state.folder / self.path.lstrip("/")).read_bytes()
            body = body[:-50] if state.fault == "damaged" else body
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:50] if state.fault == "broken off" else body)

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        for key, sample in SAMPLES.items():
            monkeypatch.setitem(SAMPLES, key, replace(sample, address=f"http://127.0.0.1:{running.server_port}/"))
        monkeypatch.setenv("NAPARI_MMTEST_DATA", str(state.cache))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield state
        released.set()
        running.shutdown()


@pytest.fixture
def ortiz(server, tissue):
    t = tissue()
    sections = np.repeat(["01A", "02A", "23B"], 8)
    names = [f"{section}_{i % 8}x{i % 3}" for i, section in enumerate(sections)]
    meta = pd.DataFrame({"section_index": sections}, index=names).assign(
        stereo_ML=t.xy["x"].to_numpy() / 1000,
        stereo_DV=-t.xy["y"].to_numpy() / 1000,
        stereo_AP=np.repeat([2.945, 2.645, -1.855], 8),
        HE_X=np.arange(24) * 100.5,
        HE_Y=np.arange(24) * 90.5,
        ABA_acronym=["CA1", "DG-sg"] * 12,
        ABA_name=["Field CA1", "Dentate gyrus, granule cell layer"] * 12,
        ABA_parent="Hippocampal region",
        cluster_id=[3, 4] * 12,
        cluster_name=["a", "b"] * 12,
        passed_QC="TRUE",
    )
    meta[::-1].to_csv(server.folder / "GSE147747_meta_table.tsv.gz", sep="\t", index_label=False)
    t.counts.set_axis(names).to_csv(server.folder / "GSE147747_expr_raw_counts_table.tsv.gz", sep="\t")
    return t.counts, meta


def test_the_ortiz_brain_is_downloaded_once(server, ortiz, same):
    counts, meta = ortiz
    for _ in range(2):
        dataset = open_sample("ortiz_brain")
        same(dataset.adata, counts, meta[["stereo_ML", "stereo_DV", "stereo_AP"]])
    assert server.requests == 2 and dataset.unit == "mm" and "Ortiz" in dataset.notes[0].text
    assert list(dataset.adata.obs["slice"].cat.categories) == ["23B", "02A", "01A"]
    assert dataset.adata.obs["ABA_acronym"].cat.categories.tolist() == ["CA1", "DG-sg"]


def test_the_visium_brain(tmp_path, server, tissue, write_matrix, write_spatial, same):
    t = tissue()
    write_matrix(server.folder / "V1_Adult_Mouse_Brain_filtered_feature_bc_matrix.h5", t.counts)
    write_spatial(tmp_path / "spatial", t, "tissue_positions_list.csv", header=False)
    with tarfile.open(server.folder / "V1_Adult_Mouse_Brain_spatial.tar.gz", "w:gz") as tar:
        tar.add(tmp_path / "spatial", "spatial")
    adata = open_sample("visium_brain").adata
    same(adata, t.counts, t.xy)
    assert list(slice_images(adata)) == ["V1_Adult_Mouse_Brain"]


@pytest.mark.parametrize(("fault", "message"), [("absent", "404"), ("broken off", "broke off"), ("damaged", "damaged")])
def test_a_broken_download_is_not_kept(server, ortiz, fault, message):
    server.fault = fault
    with pytest.raises(InputError, match=message):
        open_sample("ortiz_brain")
    assert not [path for path in server.cache.rglob("*") if path.is_file()]
    server.fault = None
    assert open_sample("ortiz_brain").adata.n_obs == 24


def test_cancel_is_heard_while_the_server_is_silent(server):
    def cancel(done, message):
        if server.requests:
            raise Cancelled

    server.fault = "silent"
    with pytest.raises(Cancelled):
        open_sample("ortiz_brain", cancel)
    assert not [path for path in server.cache.rglob("*") if path.is_file()]


def test_a_file_with_another_checksum_is_refused_and_a_spoilt_copy_is_fetched_again(server, tissue, monkeypatch):
    (server.folder / "counts").mkdir()
    tissue().xy.join(tissue().counts).to_csv(served := server.folder / "counts/a.csv")
    files = {"counts/a.csv": hashlib.sha256(served.read_bytes()).hexdigest()}
    monkeypatch.setitem(SAMPLES, "st_mouse_brain", replace(SAMPLES["st_mouse_brain"], files=files))
    server.fault = "damaged"
    with pytest.raises(InputError, match="checksum"):
        open_sample("st_mouse_brain")
    assert not [path for path in server.cache.rglob("*") if path.is_file()]
    server.fault = None
    open_sample("st_mouse_brain")
    (server.cache / "st_mouse_brain/a.csv").write_text("spoilt")
    assert open_sample("st_mouse_brain").adata.n_obs == 24 and server.requests == 3


def test_the_published_sections_match_their_checksums_and_open_ready_to_use(server, real_data, monkeypatch):
    sample, published = SAMPLES["st_mouse_brain"], real_data / "as_published/st_mouse_brain"
    for name, checksum in sample.files.items():
        (server.folder / name).parent.mkdir(exist_ok=True)
        shutil.copyfile(published / name.rpartition("/")[2], server.folder / name)
        assert hashlib.sha256((server.folder / name).read_bytes()).hexdigest() == checksum
    assert len(sample.files) == len(list(published.iterdir()))
    first_two = {name: checksum for name, checksum in sample.files.items() if not re.search("Hippo[3-8]", name)}
    monkeypatch.setitem(SAMPLES, "st_mouse_brain", replace(sample, files=first_two))  # All eight take 15 s.
    dataset = open_sample("st_mouse_brain")
    for name in ("Hippo1", "Hippo2"):
        tissue = pd.read_csv(published / f"alignment_table_{name}.tsv.gz", sep="\t").query("selected == 1")
        counted = pd.read_csv(published / f"{name}.tsv.gz", sep="\t", usecols=[0]).iloc[:, 0]
        expected = {f"{name}_{x}x{y}" for x, y in zip(tissue.x, tissue.y, strict=True)} & {*(f"{name}_" + counted)}
        assert set(dataset.adata.obs_names[dataset.adata.obs["slice"] == name]) == expected
    assert "Snap25" in dataset.adata.var_names and "not stated" in dataset.notes[0].text
    assert not any(note.warning for note in dataset.notes)
