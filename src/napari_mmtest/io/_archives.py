"""Unpacking the .tar.gz and .zip files that vendors and GEO hand out."""

import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.files import safe_name
from napari_mmtest._core.progress import Progress
from napari_mmtest.io._discover import ARCHIVE, File, is_unused, is_unused_folder, vendor_kind
from napari_mmtest.io._layout import TABLES
from napari_mmtest.io._limits import MAX_FILES, size_in_words
from napari_mmtest.io._names import extension, stem
from napari_mmtest.io._text import explained, open_bytes


def unpack(archive: File, scratch: Path, progress: Progress) -> list[File]:
    """Copy the members that could be data into `scratch`. Their paths in the archive never decide where they go."""
    files = []
    for i, (name, size, content) in enumerate(_members(archive.path)):
        progress(0.0, f"Unpacking {archive.shown.name}")
        parts = [part for part in PurePosixPath(name).parts if part not in ("/", "..")]
        shown = archive.shown.parent.joinpath(stem(archive.shown), *parts)
        wanted = vendor_kind(shown) or extension(shown) in (*TABLES, ".h5ad") or ARCHIVE.fullmatch(shown.name)
        if not wanted or is_unused(shown) or any(part.startswith(".") or is_unused_folder(part) for part in parts):
            continue
        if i > MAX_FILES or size > shutil.disk_usage(scratch).free / 2:
            raise InputError(
                f"{archive.shown.name} is too large to unpack here ({shown.name} is {size_in_words(size)}). "
                "Unpack it yourself and open the folder."
            )
        path = Path(tempfile.mkdtemp(dir=scratch)) / safe_name(shown.name[-100:])
        with path.open("wb") as out:
            while block := content.read(8_000_000):
                progress(0.0, f"Unpacking {archive.shown.name}")
                out.write(block)
        files.append(File(path, shown))
    return files


def unzipped(file: File, scratch: Path, progress: Progress) -> File:
    """Return a plain copy of an HDF5 or Parquet file that GEO has gzipped, since those are not read in order."""
    if extension(file.shown) not in (".h5", ".h5ad", ".parquet") or file.path.suffix.lower() != ".gz":
        return file
    path = Path(tempfile.mkdtemp(dir=scratch)) / safe_name(file.shown.stem[-100:])
    with explained(file.path), open_bytes(file.path) as (content, packed), path.open("wb") as out:
        while block := content.read(8_000_000):
            progress(packed.tell() / file.path.stat().st_size, f"Unpacking {file.shown.name}")
            if out.tell() > shutil.disk_usage(scratch).free:
                raise InputError(f"{file.shown.name} is too large to unpack here. Unpack it yourself and open that.")
            out.write(block)
    return File(path, file.shown, file.chosen)


def _members(path: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            for item in zipped.infolist():
                if not item.is_dir():
                    with zipped.open(item) as content:
                        yield item.filename, item.file_size, content
        return
    with tarfile.open(path) as tar:
        for member in tar:
            if member.isfile() and (stream := tar.extractfile(member)):
                yield member.name, member.size, stream
