"""A study as an .h5ad file, and the recovery of unsaved work."""
