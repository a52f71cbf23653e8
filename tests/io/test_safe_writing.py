import signal
import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from napari_mmtest import Cancelled, InputError
from napari_mmtest._core.data.images import slice_images
from napari_mmtest._core.files import replacing, safe_name
from napari_mmtest.io import write_h5ad

SAVE = """
import os, resource, signal, sys
import anndata, numpy as np
from napari_mmtest import InputError
from napari_mmtest.io import write_h5ad
adata = anndata.AnnData(np.random.default_rng(0).random((500, 500)))
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for limit in (3_000, 30_000, 500_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        write_h5ad(adata, sys.argv[1])
    except InputError as error:
        print(error, os.listdir(os.path.dirname(sys.argv[1])), flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
write_h5ad(adata, sys.argv[1], lambda done, _: done == 1 and os.kill(os.getpid(), signal.SIGKILL))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_or_a_kill_leaves_the_earlier_file_whole(tmp_path):
    (tmp_path / "a.h5ad").write_text("earlier")
    run = subprocess.run([sys.executable, "-c", SAVE, tmp_path / "a.h5ad"], capture_output=True, text=True)
    assert run.stdout.count("the disk is full") == run.stdout.count("['a.h5ad']") == 3, run.stderr
    assert run.returncode == -signal.SIGKILL
    assert (tmp_path / "a.h5ad").read_text() == "earlier"


def test_cancelling_leaves_nothing_behind(tmp_path, annotated):
    def cancel(done, message):
        if done > 0.4:
            raise Cancelled

    with pytest.raises(Cancelled):
        write_h5ad(annotated(), tmp_path / "a.h5ad", cancel)
    assert not list(tmp_path.iterdir())


def test_replacing(tmp_path):
    with replacing(tmp_path / "a.png") as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".png" and not (tmp_path / "a.png").exists()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]
    with pytest.raises(InputError, match="does not exist"), replacing(tmp_path / "nowhere" / "a.png"):
        pass


def test_safe_names():
    given = ["a/b", "..", "海马", "CON", "</script>", "=1+1", "x" * 500]
    assert list(map(safe_name, given)) == ["a_b", "unnamed", "海马", "_CON", "__script_", "=1+1", "x" * 120]


def test_awkward_content_is_saved_and_not_changed(tmp_path, annotated):
    adata = annotated()
    adata.obs["CD4/CD8"] = 1.5
    adata.obs["mixed"] = pd.Series([1, "a", None] * 8, index=adata.obs_names, dtype=object)
    adata.obs["text"] = pd.array(["=1+1", None] * 12, dtype="string")
    adata.obs["day"] = pd.Timestamp("2024-01-02")
    adata.obs["slice"] = pd.Categorical(["a/b"] * 12 + ["c"] * 12)
    adata.var["_index"] = list("abcdef")
    image = np.linspace(0, 1, 48).reshape(4, 4, 3)
    adata.uns["spatial"] = {"a/b": {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 0.5}}}
    adata.uns["odd"] = {1: (1, 2), "none": None, "ragged": [[1], [1, 2]], "empty": []}
    before = adata.obs.copy()
    write_h5ad(adata, tmp_path / "a.h5ad")
    assert adata.obs.equals(before) and "_index" in adata.var and "a/b" in adata.uns["spatial"]
    saved = ad.read_h5ad(tmp_path / "a.h5ad")
    assert (saved.X != adata.X).nnz == 0 and saved.obs["CD4∕CD8"].eq(1.5).all()
    assert saved.obs["mixed"].tolist()[:2] == ["1", "a"] and saved.obs["text"].isna().sum() == 12
    assert saved.var["original_index"].tolist() == list("abcdef") and list(saved.uns["odd"]["1"]) == [1, 2]
    ((name, (picture, scale)),) = slice_images(saved).items()
    assert (name, scale, picture.dtype, picture.max()) == ("a/b", 0.5, np.uint8, 255)


def test_blank_and_unscaled_images_are_skipped(annotated):
    grey = np.arange(16, dtype=np.uint8).reshape(4, 4)
    images = {"hires": np.zeros((9, 9, 3)), "lowres": grey, "other": grey}
    scales = {"tissue_hires_scalef": 0.3, "tissue_lowres_scalef": 0.1}
    picture, scale = slice_images(annotated(uns={"spatial": {"any": {"images": images, "scalefactors": scales}}}))["1"]
    assert scale == 0.1 and picture.shape == (4, 4, 3)
    assert slice_images(annotated(uns={"spatial": {"any": {"images": images}}})) == {}
