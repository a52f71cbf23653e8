"""Unpacking the .tar.gz and .zip files that vendors and GEO hand out."""

import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.files import safe_name
from napari_mmtest._core.memory import size_in_words
from napari_mmtest._core.progress import Progress
from napari_mmtest.io.common._errors import wrap_read_errors
from napari_mmtest.io.common._limits import MAX_FILES
from napari_mmtest.io.common._names import extension, stem
from napari_mmtest.io.discover._files import ARCHIVE, InputFile, is_unused, is_unused_folder
from napari_mmtest.io.discover._tenx_runs import sample_folder, vendor_kind
from napari_mmtest.io.formats._registry import store_endings
from napari_mmtest.io.tables._schema import GENE_MODELS, TABLES
from napari_mmtest.io.tables._text import open_bytes


def unpack(archive: InputFile, scratch: Path, progress: Progress) -> list[InputFile]:
    """Copy the members that could be data into `scratch`. Their paths in the archive never decide where they go."""
    files = []
    for i, (name, size, content) in enumerate(archive_members(archive.path)):
        progress(0.0, f"Unpacking {archive.shown.name}")
        parts = [part for part in PurePosixPath(name).parts if part not in ("/", "..")]
        shown = archive.shown.parent.joinpath(stem(archive.shown), *parts)
        wanted = (
            vendor_kind(shown)
            or extension(shown) in (*TABLES, *GENE_MODELS, *store_endings())
            or ARCHIVE.fullmatch(shown.name)
        )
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
        files.append(InputFile(path, shown))
    return files


def unzipped(file: InputFile, scratch: Path, progress: Progress) -> InputFile:
    """Return a plain copy of a gzipped file that is not read from start to end, such as HDF5 or Parquet."""
    if extension(file.shown) not in (*store_endings(), ".parquet") or file.path.suffix.lower() != ".gz":
        return file
    path = Path(tempfile.mkdtemp(dir=scratch)) / safe_name(file.shown.stem[-100:])
    with wrap_read_errors(file.path), open_bytes(file.path) as (content, packed), path.open("wb") as out:
        while block := content.read(8_000_000):
            progress(packed.tell() / file.path.stat().st_size, f"Unpacking {file.shown.name}")
            if out.tell() > shutil.disk_usage(scratch).free:
                raise InputError(f"{file.shown.name} is too large to unpack here. Unpack it yourself and open that.")
            out.write(block)
    return InputFile(path, file.shown, file.chosen)


def archive_members(path: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    """Yield the name, size and content of each file in a zip or tar archive."""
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


VENDOR_ARCHIVE = re.compile(r"spatial$|matrix$|outs$|(binned|segmented)_outputs$|^GS[EM]\d+")


def is_unpacked(archive: Path, files: list[InputFile]) -> bool:
    """Tell whether an archive lies beside its own content, or is what an instrument writes beside the counts."""
    name = stem(archive)
    if name in ("analysis", "aux_outputs", archive.parent.name):
        return True
    return any(file.shown.is_relative_to(archive.with_name(name)) or stem(file.shown) == name for file in files)


def is_packed_data(archive: Path, files: list[InputFile]) -> bool:
    """Tell whether an archive in a folder is a vendor's, and has not been unpacked there already."""
    if not VENDOR_ARCHIVE.search(stem(archive)):
        return False
    kind = "positions" if stem(archive).endswith("spatial") else "mtx"
    root, prefix, _ = sample_folder(archive.with_name(stem(archive)) / "member")
    for file in files:
        if file.shown.is_relative_to(archive.with_name(stem(archive))):
            return False
        found, (its_root, its_prefix, _) = vendor_kind(file.shown), sample_folder(file.shown)
        if (
            found
            and found[0].replace("h5", "mtx") == kind
            and its_root == root
            and (found[1] or its_prefix) in ("", prefix)
        ):
            return False
    return True
