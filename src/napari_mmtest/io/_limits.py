"""Limits on size, checked before anything is allocated."""

import sys
from contextlib import suppress
from pathlib import Path

from napari_mmtest._core.errors import InputError

MAX_SPOTS = 50_000_000
MAX_GENES = 2_000_000
MAX_FILES = 20_000
MAX_LINE_BYTES = 256_000_000
MAX_WORKBOOK_BYTES = 4_000_000_000
MAX_IMAGE_PIXELS = 80_000_000

_CGROUPS = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def free_memory() -> int:
    """Return the bytes that this process can still get, under a container's or a job's cap too."""
    import psutil

    free = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(cap - taken)
        root = Path("/sys/fs/cgroup")
        folders = {root}
        with suppress(OSError):
            own = root / Path("/proc/self/cgroup").read_text().strip().rpartition(":/")[2]
            folders |= {folder for folder in (own, *own.parents) if folder.is_relative_to(root)}
        for folder in folders:
            for limit, statistics, key in _CGROUPS:
                with suppress(OSError, ValueError, KeyError):
                    usage = dict(line.split() for line in (folder / statistics).read_text().splitlines())
                    free.append(int((folder / limit).read_text()) - int(usage[key]))
    return max(0, min(free))


def size_in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def check_shape(name: str, spots: int, genes: int) -> None:
    if not (0 <= spots <= MAX_SPOTS and 0 <= genes <= MAX_GENES):
        raise InputError(
            f"{name} claims {spots:,} spots and {genes:,} genes; the limits are {MAX_SPOTS:,} and {MAX_GENES:,}. "
            "If the file is not damaged, use larger bins or a part of the tissue."
        )


def check_memory(name: str, needed: float) -> None:
    if needed > 50e6 and needed > (free := free_memory()):
        raise InputError(
            f"{name} needs about {size_in_words(needed)} of memory and {size_in_words(free)} is free. Close other "
            "programs, or open fewer slices or larger bins. One large .h5ad file can be left on disk instead."
        )
