"""The last step: which matrix, positions, genes, slices and unit of an AnnData are analysed."""
