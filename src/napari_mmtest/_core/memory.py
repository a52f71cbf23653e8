"""How much memory this process can still get."""

import sys
from contextlib import suppress
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
#: For versions 2 and 1: the folder below the root, the limit's file, and the line of memory.stat for memory in use.
#: Cached files count against the limit too, but give way when memory is wanted.
_CGROUP_VERSIONS = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def free_memory() -> int:
    """Return the fewest bytes that the machine, the control group (a container, a SLURM job) and `ulimit` leave."""
    import psutil

    free = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(cap - taken)
        free += _free_in_cgroups()
    return max(0, min(free))


def _free_in_cgroups() -> list[int]:
    paths = {"": "", "memory": ""}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(controllers.split(","), path.strip("/"))
    free = []
    for controller, limit, in_use in _CGROUP_VERSIONS:
        own = Path(paths[controller])
        for folder in (_CGROUP_ROOT / controller / group for group in (own, *own.parents)):
            with suppress(OSError, ValueError, KeyError):
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                free.append(int((folder / limit).read_text()) - int(usage[in_use]))
    return free


def size_in_words(size: float) -> str:
    """Return "1.2 GB" or "340 MB" for a number of bytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
