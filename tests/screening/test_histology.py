import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import cKDTree

import napari_mmtest as mm
from napari_mmtest.screening._histology import histology_of

DINO = "facebook/dinov2-small"
XY = np.indices((12, 4)).reshape(2, -1).T * 32.0 + 16  # at half a pixel per unit: 192 wide and 64 high
PART = (XY[:, 0] // 128).astype(int)
ONE = np.zeros(len(XY), int)


def picture(seed=0):
    """From left to right: smooth pink, smooth purple, and a grainy pink of the same mean colour."""
    rng = np.random.default_rng(seed)
    image = np.tile(np.array([200.0, 140, 170]), (64, 192, 1)) + rng.normal(0, 2, (64, 192, 1))
    image[:, 64:128] -= (90, 70, 10)
    image[:, 128:] += np.kron(rng.choice([-45, 45], (32, 32)), np.ones((2, 2)))[..., None]
    return image.astype(np.uint8)


def share_alike(features, labels):
    return np.mean(labels[cKDTree(features).query(features, k=6)[1][:, 1:]] == labels[:, None])


def test_colour_and_texture_both_tell_places_apart():
    assert share_alike(histology_of({"a": (picture(), 0.5)}, XY, ONE, ["a"]), PART) == 1


def test_the_same_tissue_looks_alike_on_a_darker_slice():
    images = {"a": (picture(), 0.5), "b": (picture(1) - 20, 0.5)}
    features = histology_of(images, np.vstack([XY, XY]), np.r_[ONE, ONE + 1], ["a", "b"])
    centres = features.reshape(2, 3, 16, -1).mean(axis=2)
    distances = np.linalg.norm(centres[0][:, None] - centres[1], axis=2)
    assert distances.diagonal().max() < 0.2 * distances[~np.eye(3, dtype=bool)].min()


def test_the_public_function_reads_the_image_under_the_unaligned_positions():
    adata = ad.AnnData(
        np.ones((len(XY), 2)),
        obs=pd.DataFrame({"slice": "a"}, index=[str(i) for i in range(len(XY))]),
        obsm={"spatial": XY, "spatial_aligned": -XY},
        uns={"spatial": {"a": {"images": {"hires": picture()}, "scalefactors": {"tissue_hires_scalef": 0.5}}}},
    )

    def cancel(share, words):
        raise mm.Cancelled

    with pytest.raises(mm.Cancelled):
        mm.histology_features(adata, progress=cancel)
    assert "X_histology" not in adata.obsm
    mm.histology_features(adata)
    assert share_alike(adata.obsm["X_histology"], PART) == 1


@pytest.mark.parametrize(
    ("images", "words"),
    [
        ({}, "Slice a has no image"),
        ({"a": (picture(), 5.0)}, "outside its image"),
        ({"a": (np.full((64, 192, 3), 255, np.uint8), 0.5)}, "blank"),
    ],
)
def test_an_unusable_image_is_named(images, words):
    with pytest.raises(mm.InputError, match=words):
        histology_of(images, XY, ONE, ["a"])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(mm.InputError, match="extra 'histology'"):
        histology_of({"a": (picture(), 0.5)}, XY, ONE, ["a"], model=DINO)


@pytest.mark.slow
def test_a_folder_without_a_network_is_named(tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(mm.InputError, match="could not be loaded"):
        histology_of({"a": (picture(), 0.5)}, XY, ONE, ["a"], model=str(tmp_path))


@pytest.mark.slow
def test_the_real_network_tells_places_apart():
    pytest.importorskip("transformers")
    features = histology_of({"a": (picture(), 0.5)}, XY, ONE, ["a"], model=DINO)
    assert features.shape == (len(XY), 16)
    assert share_alike(features, PART) > 0.95


def test_spots_that_look_like_the_dentate_gyrus_express_its_marker(real_data):
    adata = ad.read_h5ad(real_data / "h5ad" / "visium_hippocampus.h5ad")
    mm.histology_features(adata)
    features, prox1 = adata.obsm["X_histology"], np.log1p(adata[:, "Prox1"].to_df().to_numpy().ravel())
    look_alikes = cKDTree(features).query(features, k=11)[1][:, 1:]
    assert np.corrcoef(prox1, prox1[look_alikes].mean(axis=1))[0, 1] > 0.3
