import anndata as ad
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm


@pytest.mark.parametrize(("beta", "method"), [(0.9, "louvain"), ("all", "auto")])
def test_defaults_tell_the_dg_from_the_ca_in_a_real_hippocampus(real_data, beta, method):
    adata = ad.read_h5ad(real_data / "h5ad" / "visium_hippocampus.h5ad")
    mm.mm_test(adata, beta=beta)
    mm.find_domains(adata, method=method)
    dg, ca = adata.var["mm_domain"][["Prox1", "Neurod6"]]
    assert dg != ca
    for gene, own, other in (("Prox1", dg, ca), ("Neurod6", ca, dg)):
        means = adata.to_df()[gene].groupby(np.asarray(adata.obs["domain"])).mean()
        assert means[own] > 3 * means[other]


def test_smoothed_kmeans_finds_the_layers_of_human_cortex(real_data):
    adata = ad.read_h5ad(real_data / "h5ad" / "dlpfc_4slices.h5ad")
    mm.mm_test(adata)
    mm.find_domains(adata, method="kmeans", n_domains=7, smoothing=0.8)
    labelled = adata.obs.dropna(subset="annotation")
    assert adjusted_rand_score(labelled["annotation"], labelled["domain"]) >= 0.5


@pytest.mark.filterwarnings("ignore:Slices .* do not lie on one another")  # they are three mice
@pytest.mark.parametrize(("name", "least"), [("starmap_mpfc", 0.65), ("olfactory_bulb", 0.5)])
def test_one_call_finds_the_layers_of_single_cells_and_of_coarse_spots(real_data, name, least):
    adata = ad.read_h5ad(real_data / "h5ad" / f"{name}.h5ad")
    mm.analyze(adata, patterns=False)
    labelled = adata.obs.dropna(subset="annotation")
    assert adjusted_rand_score(labelled["annotation"], labelled["domain"]) >= least
