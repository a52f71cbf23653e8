"""The helper process in which igraph, k-means and UMAP run."""
