"""Published data sets, downloaded once and kept in the user's cache."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.io.common._options import ReadOptions
from napari_mmtest.io.common._report import Note

if TYPE_CHECKING:
    from napari_mmtest.io._dataset import Dataset

#: The environment variable that moves the cache.
CACHE_VARIABLE = "NAPARI_MMTEST_DATA"
_TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Sample:
    title: str
    size: str
    credit: str
    address: str
    files: tuple[str, ...]
    options: ReadOptions = field(default_factory=ReadOptions)


SAMPLES = {
    "ortiz_brain": Sample(
        "Mouse brain in 3D (Ortiz et al.)",
        "about 165 MB",
        "Ortiz et al., Science Advances 2020; GEO series GSE147747",
        "https://ftp.ncbi.nlm.nih.gov/geo/series/GSE147nnn/GSE147747/suppl/",
        ("GSE147747_meta_table.tsv.gz", "GSE147747_expr_raw_counts_table.tsv.gz"),
        ReadOptions(positions="obs/stereo_ML,stereo_DV,stereo_AP", slice_column="section_index", z="depth", unit="mm"),
    ),
    "visium_brain": Sample(
        "Mouse brain (10x Visium)",
        "about 30 MB",
        "10x Genomics, adult mouse brain, coronal section (V1_Adult_Mouse_Brain)",
        "https://cf.10xgenomics.com/samples/spatial-exp/1.1.0/V1_Adult_Mouse_Brain/",
        ("V1_Adult_Mouse_Brain_filtered_feature_bc_matrix.h5", "V1_Adult_Mouse_Brain_spatial.tar.gz"),
    ),
}


def open_sample(key: str, progress: Progress | None = None) -> "Dataset":
    """Open one of `SAMPLES`, downloading what is not yet in the cache."""
    import pooch

    from napari_mmtest.io._dataset import open_dataset

    if key not in SAMPLES:
        raise InputError(f"There is no sample {key!r}. Choose one of {', '.join(SAMPLES)}.")
    sample = SAMPLES[key]
    folder = Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("napari-mmtest")) / key
    missing = [name for name in sample.files if not (folder / name).is_file()]
    downloaded = 0.5 if missing else 0.0
    for i, name in enumerate(missing):
        _download(
            sample,
            name,
            folder,
            subprogress(progress, downloaded * i / len(missing), downloaded * (i + 1) / len(missing)),
        )
    try:
        dataset = open_dataset(
            [folder / name for name in sample.files], sample.options, subprogress(progress, downloaded, 1)
        )
    except InputError as error:
        # No checksums are published, so reading is the check. Files that fail it must not stay in the cache.
        if "memory" in str(error):
            raise
        for name in sample.files:
            with suppress(OSError):
                (folder / name).unlink()
        raise InputError(
            f"The download of “{sample.title}” was damaged and has been removed; try again. ({error})"
        ) from error
    credit = Note(f"Data: {sample.credit}.")
    parsing = replace(dataset._parsing, notes=[credit, *dataset._parsing.notes])
    return replace(dataset, name=sample.title, notes=(credit, *dataset.notes), _parsing=parsing)


def _download(sample: Sample, name: str, folder: Path, progress: Progress = silent) -> None:
    import pooch
    import requests

    def downloader(url: str, output: str, _: Any) -> None:
        _fetch(url, Path(output), f"Downloading {sample.title}", progress)

    pooch.get_logger().setLevel("WARNING")
    try:
        pooch.retrieve(sample.address + name, known_hash=None, fname=name, path=folder, downloader=downloader)
    except requests.RequestException as error:
        status = getattr(error.response, "status_code", None)
        cause = f"the server answered {status}" if status else "the connection failed or broke off"
        raise InputError(
            f"“{sample.title}” could not be downloaded: {cause}. Check your internet connection and try again, "
            f"or save {sample.address}{name} in {folder} yourself."
        ) from error
    except OSError as error:
        raise InputError(
            f"The sample could not be saved in {folder}: {error.strerror or error}. Free some space there."
        ) from error


def _fetch(url: str, output: Path, message: str, progress: Progress) -> None:
    """Download on a thread of its own, so that Cancel is heard even while the server is silent."""
    import queue
    import threading

    import requests

    arrivals: queue.Queue[Any] = queue.Queue()
    stop = threading.Event()

    def receive() -> None:
        try:
            headers = {"Accept-Encoding": "identity"}
            with requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS, headers=headers) as response:
                response.raise_for_status()
                arrivals.put(int(response.headers.get("Content-Length", 0)))
                for block in response.iter_content(2**16):
                    if stop.is_set():
                        return
                    arrivals.put(block)
            arrivals.put(None)
        except Exception as error:
            arrivals.put(error)

    progress(0.0, message)
    threading.Thread(target=receive, daemon=True).start()
    total = done = 0
    try:
        with output.open("wb") as file:
            while True:
                progress(min(1.0, done / total) if total else 0.0, f"{message}: {done / 1e6:,.0f} MB")
                try:
                    arrival = arrivals.get(timeout=0.2)
                except queue.Empty:
                    continue
                if arrival is None:
                    return
                if isinstance(arrival, Exception):
                    raise arrival
                if isinstance(arrival, int):
                    total = arrival
                else:
                    done += file.write(arrival)
    finally:
        stop.set()
