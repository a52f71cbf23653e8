"""How much memory there is to work in, and the refusal of a job that needs more."""

import sys
from pathlib import Path

import psutil

from napari_mmtest._core.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")


def available_bytes() -> int:
    """Return the least of what the machine, the control group (a container, a SLURM job) and `ulimit` leave."""
    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            limit = process.rlimit(kind)[0]
            if limit != psutil.RLIM_INFINITY:
                room.append(limit - taken)
        room += _cgroup_room()
    return max(0, min(room))


def _cgroup_room() -> list[int]:
    room = []
    try:
        own = _CGROUPS / Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
        for folder in (own, *own.parents):
            limit = folder / "memory.max"
            if limit.is_file() and (text := limit.read_text().strip()) != "max":
                # Cached files count against the limit too, but give way when memory is wanted.
                held = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                room.append(int(text) - int(held["anon"]))
    except (OSError, ValueError, KeyError):
        pass
    return room


def require(needed: int, mend: str) -> int:
    """Refuse a job that needs more bytes than are free. Return how many it leaves."""
    free = available_bytes()
    if needed > free:
        raise InputError(
            f"This test needs about {_size(needed)} of free memory, and {_size(free)} is free. "
            f"Close other programs, {mend}, or use a computer with more memory."
        )
    return free - needed


def _size(amount: int) -> str:
    return f"{amount / 1e9:,.1f} GB" if amount >= 1e9 else f"{amount / 1e6:.0f} MB"
