"""Making one AnnData of several files: counts with their positions and labels, and slices with each other."""
