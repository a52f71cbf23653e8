"""What the helper process runs: pickled jobs in on the pipe that its argument names, replies out on stdout.

It is run as a script and imports nothing of the package, so that it starts quickly.
"""

import os
import pickle
import queue
import random
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

Report = Callable[[float, str], None]

_SEARCH_STEPS = 14
_RESOLUTIONS = (1e-4, 200.0)


def communities(
    report: Report,
    n: int,
    edges: np.ndarray,
    weights: np.ndarray,
    method: str,
    resolution: float,
    wanted: int | None,
    smallest: int,
    seed: int,
) -> tuple[np.ndarray, float]:
    """Return each node's community and the resolution used.

    With `wanted`, search for a resolution that gives so many communities of at least `smallest` nodes. Failing that,
    return the nearest number above it, or else the highest found.
    """
    import igraph

    graph = igraph.Graph(n, zip(edges[:, 0].tolist(), edges[:, 1].tolist(), strict=True))
    graph.es["weight"] = weights.tolist()

    def run(resolution: float) -> np.ndarray:
        random.seed(seed)  # igraph draws from Python's generator.
        if not len(edges):
            return np.arange(n)
        if method == "leiden":
            return np.array(graph.community_leiden("modularity", "weight", resolution, n_iterations=2).membership)
        return np.array(graph.community_multilevel("weight", resolution=resolution).membership)

    if wanted is None:
        return run(resolution), resolution
    tried = []
    too_low = too_high = None
    for step in range(_SEARCH_STEPS):
        report(step / _SEARCH_STEPS, f"Looking for the resolution that gives {wanted} domains")
        labels = run(resolution)
        sizes = np.bincount(labels)
        found = int((sizes >= smallest).sum())
        tried.append(((found < wanted, abs(found - wanted)), labels, resolution))
        if found == wanted:
            break
        if found < wanted and len(sizes) < wanted + n // smallest:
            too_low = resolution
        else:
            too_high = resolution
        following = (too_low * too_high) ** 0.5 if too_low and too_high else resolution * (3 if too_low else 0.25)
        following = float(f"{following:.3g}")
        if following in (too_low, too_high) or not _RESOLUTIONS[0] <= following <= _RESOLUTIONS[1]:
            break
        resolution = following
    return min(tried, key=lambda trial: trial[0])[1:]


def kmeans(report: Report, points: np.ndarray, k: int, starts: int, seed: int) -> np.ndarray:
    """Return the centres of the best of several k-means runs."""
    from sklearn.cluster import KMeans

    return KMeans(k, n_init=starts, random_state=seed).fit(points).cluster_centers_


def _import_umap() -> Any:
    """Import umap-learn without compiling what is not used here, which would take most of a minute."""
    import numba

    numba.config.DISABLE_JIT = True
    import pynndescent  # noqa: F401  The neighbours are known, so its search never runs.

    numba.config.DISABLE_JIT = False
    eager = numba.njit

    def lazy(signature: Any = None, **options: Any) -> Any:
        # With a signature a kernel is compiled at once; without, when it is called. The small helpers keep theirs,
        # which casts the number that they return.
        large = not callable(signature) and (options.get("parallel") or isinstance(signature, list))
        return eager(**options) if large or signature is None else eager(signature, **options)

    numba.njit = lazy
    try:
        from umap import UMAP
    finally:
        numba.njit = eager
    return UMAP


def umap(report: Report, points: np.ndarray, neighbours: np.ndarray, distances: np.ndarray, seed: int) -> np.ndarray:
    """Return the UMAP of points whose neighbours are known."""
    report(0.0, "Preparing UMAP, which takes longer the first time")
    model_type = _import_umap()
    report(0.4, "Laying out the UMAP")
    start = np.zeros((len(points), 2), np.float32)
    start[:, : points.shape[1]] = points[:, :2]
    model = model_type(
        n_neighbors=neighbours.shape[1],
        precomputed_knn=(neighbours, distances),
        force_approximation_algorithm=True,
        min_dist=0.3,
        n_epochs=200,
        init=start,
        random_state=seed % 2**32,
        n_jobs=1,
    )
    return model.fit_transform(points)


def main() -> None:
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl+C is the parent's to handle.
    # Whatever a library prints must not end up among the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[tuple[str, tuple[Any, ...]]] = queue.SimpleQueue()

    descriptor = int(sys.argv[1])
    if sys.platform == "win32":
        import msvcrt

        descriptor = msvcrt.open_osfhandle(descriptor, os.O_RDONLY)
    pipe = os.fdopen(descriptor, "rb")

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(pipe))
        finally:  # The parent has gone.
            os._exit(0)

    def send(kind: str, content: Any) -> None:
        pickle.dump((kind, content), replies, protocol=5)
        replies.flush()

    # igraph and umap-learn would spend seconds importing these optional packages, which no job uses.
    sys.modules.update(dict.fromkeys(["matplotlib", "plotly", "tensorflow", "umap.parametric_umap"]))  # type: ignore[arg-type]
    threading.Thread(target=listen, daemon=True).start()
    jobs: dict[str, Callable[..., Any]] = {"communities": communities, "kmeans": kmeans, "umap": umap}
    while True:
        job, arguments = requests.get()
        try:
            send("result", jobs[job](lambda *report: send("progress", report), *arguments))
        except Exception:
            send("error", traceback.format_exc(limit=-1))


if __name__ == "__main__":
    main()
