import gzip
import json
from types import SimpleNamespace

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import io, sparse

GENES = ["Prox1", "Neurod6", "Hpca", "Gfap", "Mbp", "Sept7"]


def _tissue(seed=0, n=24):
    """Counts and positions on a patch of Visium's grid, at 2 pixels per µm. All seeds share their barcodes."""
    names = ["".join(letters) + "-1" for letters in np.random.default_rng(0).choice(list("ACGT"), (n, 16))]
    rng = np.random.default_rng(seed)
    row, column = np.arange(n) // 6, np.arange(n) % 6 * 2 + np.arange(n) // 6 % 2
    counts = pd.DataFrame(rng.poisson(3, (n, len(GENES))), index=names, columns=GENES)
    xy = pd.DataFrame({"x": 500.25 + 100 * column + 7 * seed, "y": np.round(200 + 173.2 * row, 1)}, index=names)
    return SimpleNamespace(counts=counts, xy=xy, row=row, column=column, names=names)


@pytest.fixture
def tissue():
    return _tissue


@pytest.fixture
def annotated():
    def make(seed=0, **fields):
        t = _tissue(seed)
        usual = {
            "X": sparse.csr_matrix(t.counts.to_numpy(np.float32)),
            "obs": pd.DataFrame(index=t.names),
            "var": pd.DataFrame(index=GENES),
            "obsm": {"spatial": t.xy.to_numpy(copy=True)},
        }
        return ad.AnnData(**(usual | fields))

    return make


@pytest.fixture
def same():
    def check(adata, counts, xy):
        assert list(adata.var_names) == list(counts.columns)
        assert sparse.isspmatrix_csr(adata.X) and adata.X.has_sorted_indices
        np.testing.assert_array_equal(adata.X.toarray(), counts)
        np.testing.assert_allclose(adata.obsm["spatial"], xy)

    return check


@pytest.fixture
def write_matrix():
    def write(path, counts, kinds=None):
        """Write a 10x matrix as .h5, or as three gzipped files whose names start with `path`."""
        matrix = sparse.csc_matrix(counts.to_numpy().T)
        ids = [f"ENSMUSG{sum(name.encode()) * 100 + i:011d}" for i, name in enumerate(counts.columns)]
        kinds = kinds or ["Gene Expression"] * len(ids)
        if str(path).endswith(".h5"):
            stored = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}
            texts = {"barcodes": counts.index, "features/name": counts.columns, "features/id": ids}
            with h5py.File(path, "w") as file:
                for key, values in stored.items():
                    file[f"matrix/{key}"] = values
                for key, values in (texts | {"features/feature_type": kinds}).items():
                    file[f"matrix/{key}"] = np.array(list(values), "S")
            return
        with gzip.open(f"{path}matrix.mtx.gz", "wb") as file:
            io.mmwrite(file, matrix)
        pd.Series(counts.index).to_csv(f"{path}barcodes.tsv.gz", header=False, index=False)
        features = pd.DataFrame({0: ids, 1: list(counts.columns), 2: kinds})
        features.to_csv(f"{path}features.tsv.gz", sep="\t", header=False, index=False)

    return write


@pytest.fixture
def write_spatial():
    def write(folder, t, name="tissue_positions.csv", header=True, prefix="", suffix="", in_tissue=1, **scales):
        """Write the files of a spatial folder. The image is dark under each spot."""
        folder.mkdir(parents=True, exist_ok=True)
        table = pd.DataFrame({"barcode": t.names, "in_tissue": in_tissue, "array_row": t.row, "array_col": t.column})
        table = table.assign(pxl_row_in_fullres=t.xy["y"].to_numpy(), pxl_col_in_fullres=t.xy["x"].to_numpy())[::-1]
        if name.endswith(".parquet"):
            table.to_parquet(folder / name, index=False)
        else:
            table.to_csv(folder / f"{prefix}{name}{suffix}", header=header, index=False)
        image = np.full((100, 200, 3), 240, np.uint8)
        image[(t.xy["y"] / 10).astype(int), (t.xy["x"] / 10).astype(int)] = 20
        opener = gzip.open if suffix else open
        with opener(folder / f"{prefix}tissue_lowres_image.png{suffix}", "wb") as file:
            Image.fromarray(image).save(file, "PNG")
        with opener(folder / f"{prefix}scalefactors_json.json{suffix}", "wt") as file:
            json.dump({"tissue_lowres_scalef": 0.1, "spot_diameter_fullres": 130.0, **scales}, file)

    return write
