"""Quality control: each spot's counts, genes and mitochondrial share, and which spots and genes take no part."""
