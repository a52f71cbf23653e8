import numpy as np
import pytest

from napari_mmtest import InputError
from napari_mmtest.simulation._paper import DISTRIBUTIONS, paper_layout, paper_simulation


@pytest.mark.parametrize(
    ("layout", "shape", "k"), [("strips", (900, 2), 5), ("brain", (2687, 2), 8), ("3d", (1536, 3), 5)]
)
def test_layouts_have_their_sizes(layout, shape, k):
    positions, domains = paper_layout(layout)
    assert positions.shape == np.unique(positions, axis=0).shape == shape
    assert len(np.bincount(domains)) == k
    assert np.bincount(domains).min() > 100


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_markers_rise_by_the_fold_in_one_domain_and_a_third_is_zeroed(distribution):
    adata = paper_simulation("strips", distribution, n_genes=400, fold=50)
    values, marker = adata.X.toarray(), adata.var["true_spatial"].to_numpy()
    domain = adata.obs["true_domain"].cat.codes.to_numpy()
    means = np.array([values[domain == k].mean(axis=0) for k in range(5)])
    ratio = means.max(axis=0) / np.median(means, axis=0)
    assert np.median(ratio[marker]) == pytest.approx(50, rel=0.05)
    assert ratio[~marker].max() < 1.6
    assert np.bincount(means.argmax(axis=0)[marker]).tolist() == [40] * 5
    at_home = values[(domain[:, None] == means.argmax(axis=0)) & marker]  # so high that only zeroing gives a 0
    assert np.mean(at_home == 0) == pytest.approx(0.3, abs=0.01)


def test_the_seed_decides():
    one, same, other = (paper_simulation("3d", DISTRIBUTIONS[0], n_genes=200, fold=2, seed=s).X for s in (1, 1, 2))
    assert (one != same).nnz == 0
    assert (one != other).nnz > 0


def test_too_few_genes_are_refused():
    with pytest.raises(InputError, match="320 markers"):
        paper_simulation("brain", DISTRIBUTIONS[0], n_genes=100, fold=2)
