import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse


def _tissue(side=12, slices=2, genes=40, spatial=10, seed=0, jitter=0.0, effect=3.0):
    """A grid with uneven depth. The first `spatial` genes are raised or lowered on its left."""
    random = np.random.default_rng(seed)
    z, y, x = np.indices((slices, side, side)).reshape(3, -1)
    means = np.tile(np.exp(random.normal(0.5, 1.0, genes)), (len(x), 1))
    means[x < side / 3, :spatial] *= effect ** (-1.0) ** np.arange(spatial)
    means *= np.exp(random.normal(0, 0.3, (len(x), 1)))
    counts = random.poisson(random.gamma(3, means / 3))
    return AnnData(
        sparse.csr_matrix(counts.astype(np.float32)),
        obs=pd.DataFrame({"slice": pd.Categorical(z.astype(str))}, index=[f"s{k}" for k in range(len(x))]),
        var=pd.DataFrame({"planted": np.arange(genes) < spatial}, index=[f"g{k}" for k in range(genes)]),
        obsm={"spatial": np.column_stack([x, y, 2 * z]) + random.normal(0, jitter, (len(x), 3))},
    )


@pytest.fixture(scope="session")
def make_tissue():
    return _tissue


@pytest.fixture
def adata():
    return _tissue()
