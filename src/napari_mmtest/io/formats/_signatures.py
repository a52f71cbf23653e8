"""Telling formats that share an ending apart, quickly and without importing their readers."""

import json
import re
import zipfile
from contextlib import suppress
from pathlib import Path


def is_zarr(path: Path) -> bool:
    if path.is_dir():
        return (path / ".zgroup").exists() or (path / "zarr.json").exists() or path.suffix.lower() == ".zarr"
    return path.name.lower().endswith(".zarr.zip")


def is_spatialdata(path: Path) -> bool:
    return (
        path.is_dir()
        and not (path / "obs").exists()
        and any((path / key).is_dir() for key in ("tables", "table", "shapes"))
    )


def holds_anndata(path: Path) -> bool:
    """Tell a Zarr store with a table of counts from one with only images."""
    if path.is_dir():
        return any((path / key).is_dir() for key in ("obs", "tables", "table")) and not _is_image(path)
    try:
        with zipfile.ZipFile(path) as archive:
            return any(re.match(r"([^/]+/)?obs/", name) for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


def _is_image(store: Path) -> bool:
    """Tell an OME-Zarr image, which may have tables of its own, by the attributes of its top group."""
    for file in (store / ".zattrs", store / "zarr.json"):
        with suppress(OSError, ValueError, AttributeError):
            attributes = json.loads(file.read_bytes())
            attributes = attributes.get("attributes", attributes)
            if "multiscales" in attributes.get("ome", attributes):
                return True
    return False


def is_anndata_hdf5(path: Path) -> bool:
    """Tell an .h5 file with AnnData's tables from a 10x matrix or an image."""
    import h5py

    with suppress(OSError), h5py.File(path, "r") as content:
        return "obs" in content and "var" in content
    return False
