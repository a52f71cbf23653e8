"""The counts, positions and images of an AnnData, as every computation reads them."""
