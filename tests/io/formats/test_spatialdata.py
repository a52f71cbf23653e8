"""Stores that the spatialdata package itself writes."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

from napari_mmtest._core.data.images import slice_images
from napari_mmtest.io import ReadOptions, can_open, open_dataset

pytestmark = pytest.mark.filterwarnings("ignore")  # That package and its own dependencies warn of many things.
XY = np.random.default_rng(0).uniform(10, 70, (30, 2))


@pytest.fixture(scope="module")
def sd():
    package = pytest.importorskip("spatialdata")
    with pytest.MonkeyPatch.context() as patch:
        # spatialdata 0.7.0 states an image's chunks in a form that ome-zarr 0.18 refuses, so that is left to choose.
        patch.setattr("ome_zarr.writer._resolve_storage_options", lambda *_: {}, raising=False)
        yield package


def table(sd, regions, **obsm):
    names = np.repeat(regions, len(XY))
    obs = pd.DataFrame({"region": pd.Categorical(names), "id": np.tile(np.arange(len(XY)) + 1, len(regions))})
    adata = AnnData(np.ones((len(obs), 3)), obs.set_axis(obs.index.astype(str)), pd.DataFrame(index=list("ABC")))
    adata.obsm = {"spatial": np.tile(XY, (len(regions), 1))} | obsm
    return sd.models.TableModel.parse(adata, region=list(regions), region_key="region", instance_key="id")


def spots(sd, **systems):
    return sd.models.ShapesModel.parse(XY, geometry=0, radius=1, index=np.arange(len(XY)) + 1, transformations=systems)


def picture(sd, channels=3, dtype=np.uint8, **systems):
    """An image that is bright only under the spots."""
    pixels = np.full((channels, 80, 90), 10, dtype)
    for x, y in XY.astype(int):
        pixels[:, y - 1 : y + 2, x - 1 : x + 2] = 250
    return sd.models.Image2DModel.parse(pixels, dims=tuple("cyx"), transformations=systems)


def written(store, tmp_path):
    store.write(tmp_path / "s.zarr")
    assert can_open(tmp_path / "s.zarr")
    return open_dataset(tmp_path / "s.zarr")


def assert_images_lie_under_the_spots(adata):
    images = slice_images(adata)
    assert list(images) == list(adata.obs["slice"].cat.categories)
    for name, (image, scale) in images.items():
        x, y = (adata.obsm["spatial"][adata.obs["slice"] == name] * scale).astype(int).T
        assert image[y, x].min() > 150 > image.mean()


@pytest.mark.slow
def test_registered_positions_win_and_the_images_follow(sd, tmp_path):
    t = sd.transformations
    turn = t.Affine([[0, -2, 500], [2, 0, 30], [0, 0, 1]], ("x", "y"), ("x", "y"))
    shapes = {"a": spots(sd, a=t.Identity(), aligned=t.Identity()), "b": spots(sd, b=t.Identity(), aligned=turn)}
    images = {"first": picture(sd, a=t.Identity()), "second": picture(sd, 1, np.uint16, b=t.Identity())}
    dataset = written(sd.SpatialData(images=images, shapes=shapes, tables={"table": table(sd, ["a", "b"])}), tmp_path)
    np.testing.assert_allclose(dataset.adata.obsm["spatial"], np.vstack([XY, XY[:, ::-1] * [-2, 2] + [500, 30]]))
    assert_images_lie_under_the_spots(dataset.adata)
    own = dataset.with_options(ReadOptions(positions="obsm/original_spatial"))
    np.testing.assert_allclose(own.adata.obsm["spatial"], np.vstack([XY, XY]))


def test_map_axis_and_an_entry_without_images(sd, tmp_path):
    swap = {"global": sd.transformations.MapAxis({"x": "y", "y": "x"})}
    annotation = table(sd, ["a"])
    annotation.uns["spatial"] = {"a": {"metadata": {}}}
    store = sd.SpatialData(
        images={"he": picture(sd, **swap)}, shapes={"a": spots(sd, **swap)}, tables={"t": annotation}
    )
    dataset = written(store, tmp_path)
    np.testing.assert_allclose(dataset.adata.obsm["spatial"], XY[:, ::-1])
    assert_images_lie_under_the_spots(dataset.adata)


def test_all_tables_of_a_concatenated_store_are_slices(sd, tmp_path):
    def sample():
        same = {"global": sd.transformations.Identity()}
        elements = {"images": {"he": picture(sd, **same)}, "shapes": {"spots": spots(sd, **same)}}
        return sd.SpatialData(**elements, tables={"table": table(sd, ["spots"])})

    dataset = written(sd.concatenate({"A": sample(), "B": sample()}), tmp_path)
    assert dataset.adata.obs["slice"].value_counts().to_dict() == {"spots-A": 30, "spots-B": 30}
    assert_images_lie_under_the_spots(dataset.adata)
    assert dataset.with_options(ReadOptions(table="table-B")).adata.n_obs == 30


def test_two_bin_sizes_of_one_tissue_are_not_two_slices(sd, tmp_path):
    names = ["square_008um", "square_016um"]
    shapes = {f"s_{name}": spots(sd, **{"global": sd.transformations.Identity()}) for name in names}
    dataset = written(sd.SpatialData(shapes=shapes, tables={n: table(sd, [f"s_{n}"]) for n in names}), tmp_path)
    assert (dataset.adata.n_obs, dataset.options.table) == (30, "square_008um")


def test_fields_of_view_are_one_slice_with_one_picture(sd, tmp_path):
    t, mask = sd.transformations, np.zeros((80, 90), np.uint16)
    systems = [{str(k): t.Identity(), "global": t.Translation([90 * k, 5], ("x", "y"))} for k in range(2)]
    labels = {
        f"{k}_labels": sd.models.Labels2DModel.parse(mask, dims=("y", "x"), transformations=dict(systems[k]))
        for k in range(2)
    }
    whole = np.vstack([XY + np.array([90 * k, 5]) for k in range(2)])
    annotation = table(sd, list(labels), **{"global": whole})
    annotation.obs["fov"] = np.repeat([0, 1], len(XY))
    images = {f"{k}_image": picture(sd, **systems[k]) for k in range(2)}
    dataset = written(sd.SpatialData(images=images, labels=labels, tables={"table": annotation}), tmp_path)
    assert dataset.adata.obs["slice"].nunique() == 1
    np.testing.assert_allclose(dataset.adata.obsm["spatial"], whole)
    assert_images_lie_under_the_spots(dataset.adata)
