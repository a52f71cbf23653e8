"""Published data sets, downloaded once and kept in the user's cache."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.progress import Progress, subprogress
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
    files: Mapping[str, str | None]  #: Each below `address`, with its SHA-256 where that is known.
    options: ReadOptions = field(default_factory=ReadOptions)
    unknown: str = ""  #: What its authors do not say about it.


SAMPLES = {
    "st_mouse_brain": Sample(
        "Mouse brain in 8 sections (Bergenstråhle et al.)",
        "about 23 MB",
        "Bergenstråhle et al., BMC Genomics 2020; the STUtility package, under the MIT licence",
        "https://raw.githubusercontent.com/jbergenstrahle/STUtility/9a8f421499e58b13340ee386db07b0eba923c88c"
        "/inst/extdata/",
        {
            "counts/Hippo1.tsv.gz": ("fd8c5924f437e515085b31b347658238df02323d31551741f67e195ab9345fe5"),
            "counts/Hippo2.tsv.gz": ("4c924d620f1632180ef832a3ecd984814d39d6732783cb86cd464c9a420b3cdf"),
            "counts/Hippo3.tsv.gz": ("103ce1600ff4e19b0e7ba93092afa4828785070bc330b3a7640acd80ee31c45f"),
            "counts/Hippo4.tsv.gz": ("4a6fa993954fb7183c8d5c57d01f0b11df7974e0c6646788f1a926aae38fea3f"),
            "counts/Hippo5.tsv.gz": ("4619147463d9941fa10376fa997352cc08604181d9d661cfc0aada50ae1255a7"),
            "counts/Hippo6.tsv.gz": ("ceac19f057167a490948cf98936c568c7fc8d3304552d9b25c82f7ca48d1b3ea"),
            "counts/Hippo7.tsv.gz": ("3de2963daef14dcaa61bc41f19f840f86843a68c68f678b0d2349991df98299f"),
            "counts/Hippo8.tsv.gz": ("838db3c94c854367455a7b87afc530d8aab17f0ed6a3648ca01e8a9cd8ab630d"),
            "counts/alignment_table_Hippo1.tsv.gz": (
                "b0ff535e7060b102372790d2625bb5d5dc22b13bd9f706011f8df25c2444bcf3"
            ),
            "counts/alignment_table_Hippo2.tsv.gz": (
                "30c9ab552f7937d00cbdb1214b7d1913130d3fe6c6baa0d379ca3d176a16d010"
            ),
            "counts/alignment_table_Hippo3.tsv.gz": (
                "d4709fe7453d98c379df764b16664714690ce0bcb10ae79e1f863ee67559db9f"
            ),
            "counts/alignment_table_Hippo4.tsv.gz": (
                "b01f87859820052a08cf3e2230d3afd19d264e3e568b6d6f96aad1efdd8c853a"
            ),
            "counts/alignment_table_Hippo5.tsv.gz": (
                "5c461727956e040c8863ee6729059c295ab1cc8f06fe6931a36d37f16d153af4"
            ),
            "counts/alignment_table_Hippo6.tsv.gz": (
                "341c35c406f3f63d1ddf8f1d13ac646b3a244ff695eafdfae3d8880faf04374e"
            ),
            "counts/alignment_table_Hippo7.tsv.gz": (
                "1b1945f7f60da81c407f5b94b0c93f914c1300c29c2672f1d73c92c9d2e797c7"
            ),
            "counts/alignment_table_Hippo8.tsv.gz": (
                "9817c2f1bceedadf85fd9c56a04ea813abf7f0c075c2662430b8b1c2e28dd291"
            ),
            "mouse_genes.tsv.gz": ("914e92c5d3f57770ed89a1db9ba64a95dfcbe2f0592027551eaa3e05b47495d9"),
        },
        unknown="The order of the sections, their spacing and their animals are not stated: they are listed by file "
        "name. They are not registered, and some are mirrored.",
    ),
    "ortiz_brain": Sample(
        "Mouse brain in 3D (Ortiz et al.)",
        "about 165 MB",
        "Ortiz et al., Science Advances 2020; GEO series GSE147747",
        "https://ftp.ncbi.nlm.nih.gov/geo/series/GSE147nnn/GSE147747/suppl/",
        dict.fromkeys(["GSE147747_meta_table.tsv.gz", "GSE147747_expr_raw_counts_table.tsv.gz"]),
        ReadOptions(positions="obs/stereo_ML,stereo_DV,stereo_AP", slice_column="section_index", z="depth", unit="mm"),
    ),
    "visium_brain": Sample(
        "Mouse brain (10x Visium)",
        "about 30 MB",
        "10x Genomics, adult mouse brain, coronal section (V1_Adult_Mouse_Brain)",
        "https://cf.10xgenomics.com/samples/spatial-exp/1.1.0/V1_Adult_Mouse_Brain/",
        dict.fromkeys(["V1_Adult_Mouse_Brain_filtered_feature_bc_matrix.h5", "V1_Adult_Mouse_Brain_spatial.tar.gz"]),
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
    paths = {name: folder / name.rpartition("/")[2] for name in sample.files}
    missing = [name for name, path in paths.items() if not _is_whole(path, sample.files[name])]
    downloaded = 0.5 if missing else 0.0
    for i, name in enumerate(missing):
        _download(
            sample,
            name,
            paths[name],
            subprogress(progress, downloaded * i / len(missing), downloaded * (i + 1) / len(missing)),
        )
    try:
        dataset = open_dataset(list(paths.values()), sample.options, subprogress(progress, downloaded, 1))
    except InputError as error:
        # Without checksums, reading is the check. Files that fail it must not stay in the cache.
        if "memory" in str(error) or all(sample.files.values()):
            raise
        for path in paths.values():
            with suppress(OSError):
                path.unlink()
        raise InputError(
            f"The download of “{sample.title}” was damaged and has been removed; try again. ({error})"
        ) from error
    credit = Note(f"Data: {sample.credit}. {sample.unknown}".strip())
    parsing = replace(dataset._parsing, notes=[credit, *dataset._parsing.notes])
    return replace(dataset, name=sample.title, notes=(credit, *dataset.notes), _parsing=parsing)


def _is_whole(path: Path, checksum: str | None) -> bool:
    import pooch

    return path.is_file() and (checksum is None or pooch.file_hash(str(path)) == checksum)


def _download(sample: Sample, name: str, path: Path, progress: Progress) -> None:
    import pooch
    import requests

    folder = path.parent

    def downloader(url: str, output: str, _: Any) -> None:
        _fetch(url, Path(output), f"Downloading {sample.title}", progress)
        if not _is_whole(Path(output), sample.files[name]):
            raise InputError(
                f"The download of {path.name} for “{sample.title}” is damaged: its checksum is not the published "
                "file's. It has been removed; try again."
            )

    pooch.get_logger().setLevel("WARNING")
    try:
        pooch.retrieve(
            sample.address + name, known_hash=sample.files[name], fname=path.name, path=folder, downloader=downloader
        )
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
