import anndata as ad
import numpy as np
from sklearn.metrics import adjusted_rand_score

import napari_mmtest as mm


def test_defaults_tell_the_dg_from_the_ca_in_a_real_hippocampus(real_data):
    adata = ad.read_h5ad(real_data / "h5ad" / "visium_hippocampus.h5ad")
    mm.mm_test(adata)
    mm.find_domains(adata)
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
