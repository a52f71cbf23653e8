"""From selected genes to a domain for every spot: components, graphs, the methods and the UMAP."""
