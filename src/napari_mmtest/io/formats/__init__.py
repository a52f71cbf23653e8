"""A reader for each format, which returns the file's content as an AnnData. `_registry` lists them."""
