"""A movie of the tissue on a turntable."""

import os
import subprocess
import tempfile
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from napari_mmtest._core.errors import InputError
from napari_mmtest._core.files import format_of, replacing
from napari_mmtest._core.progress import Progress, silent, subprogress
from napari_mmtest.export._formats import MOVIE_FORMATS
from napari_mmtest.figures._page import MM_PER_INCH, FigurePanel, Page
from napari_mmtest.figures._save import pixels_of
from napari_mmtest.figures.page._compose import compose
from napari_mmtest.figures.render._framing import ViewBox, margin_of, outline
from napari_mmtest.study import Camera

_MOST_THREADS = 6
_RATES = {"mp4": 30, "gif": 20}
_WIDTHS = {"mp4": 1440, "gif": 720}
_ENCODING = {
    # Players and slide programs want even sides, 4:2:0 colour and the colour space spelled out.
    "mp4": (
        "-vf crop=trunc(iw/2)*2:trunc(ih/2)*2:0:0,scale=out_color_matrix=bt709 -c:v libx264 -preset veryfast -crf 19 "
        "-pix_fmt yuv420p -colorspace bt709 -color_primaries bt709 -color_trc iec61966-2-1 -movflags +faststart -f mp4"
    ),
    "gif": "-vf split[a][b];[a]palettegen[p];[b][p]paletteuse=dither=none -loop 0 -f gif",
}


def save_movie(
    panel: FigurePanel,
    path: str | Path,
    page: Page,
    *,
    seconds: float = 8,
    width_px: int | None = None,
    progress: Progress | None = None,
) -> None:
    """Write one full turn about the upright axis as MP4 or GIF. The whole tissue stays in the frame, at one scale."""
    kind = format_of(path, MOVIE_FORMATS, "a movie")
    if panel.scene.flat:
        raise InputError("A flat view has nothing to turn. Show several slices in 3D, then make the movie.")
    page = replace(
        page,
        dpi=(width_px or _WIDTHS[kind]) * MM_PER_INCH / page.width_mm,
        background="black" if page.background == "black" else "white",
    )
    panel = replace(panel, scene=replace(panel.scene, tags=()))  # slices' names would flicker as the stack turns
    frames = _frames(panel, page, max(2, round(seconds * _RATES[kind])), subprogress(progress, 0, 0.97))
    with replacing(path) as temporary, closing(frames):
        _encode(frames, kind, temporary, progress or silent)


def _frames(panel: FigurePanel, page: Page, count: int, progress: Progress) -> Generator[np.ndarray, None, None]:
    scene, basis = panel.scene, panel.camera.basis()
    upright = int(np.argmax(np.abs(basis[1])))
    axis = np.eye(3)[upright] * np.sign(basis[1, upright])
    points = outline(scene)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    # Each point sweeps a circle, so its reach in the picture is known without turning it.
    heights = (points - middle) @ axis
    radii = np.linalg.norm(points - middle - np.outer(heights, axis), axis=1)
    lean = basis[:2] @ axis
    swing = np.outer(radii, np.sqrt(np.maximum(0, 1 - lean**2))) + margin_of(scene, page.spot_scale)
    low, high = (np.outer(heights, lean) - swing).min(axis=0), (np.outer(heights, lean) + swing).max(axis=0)
    if not scene.true_depth:
        page = replace(page, scale_bar=False)  # it would change length in every frame

    def draw(frame: int) -> np.ndarray:
        _, down, forward = Rotation.from_rotvec(axis * 2 * np.pi * frame / count).apply(basis)
        camera = Camera(tuple(forward), tuple(-down))
        shift = camera.basis()[:2] @ middle
        box = ViewBox.between(low + shift, high + shift)
        return pixels_of(compose([replace(panel, camera=camera)], page, boxes=[box]))

    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        ahead = deque(pool.submit(draw, frame) for frame in range(min(threads, count)))
        for frame in range(count):
            while True:
                progress(frame / count, f"Drawing frame {frame + 1} of {count}")
                if wait([ahead[0]], 0.2).done:
                    break
            if frame + threads < count:
                ahead.append(pool.submit(draw, frame + threads))
            yield ahead.popleft().result()


def _encode(frames: Iterator[np.ndarray], kind: str, path: Path, progress: Progress) -> None:
    from imageio_ffmpeg import get_ffmpeg_exe

    frame: np.ndarray | None = next(frames)
    assert frame is not None
    source = f"-f rawvideo -pix_fmt rgba -s {frame.shape[1]}x{frame.shape[0]} -r {_RATES[kind]} -i -"
    command = [get_ffmpeg_exe(), "-y", "-v", "error", *source.split(), *_ENCODING[kind].split(), str(path.absolute())]
    no_console = getattr(subprocess, "CREATE_NO_WINDOW", 0)  # Windows only
    with tempfile.TemporaryFile() as log:
        encoder = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log, bufsize=0, creationflags=no_console)
        assert encoder.stdin is not None
        try:
            with suppress(BrokenPipeError):  # the encoder has stopped, and its log says why
                while frame is not None:
                    encoder.stdin.write(frame.tobytes())
                    frame = next(frames, None)
            encoder.stdin.close()
            while encoder.poll() is None:
                progress(0.98, "Packing the movie")
                with suppress(subprocess.TimeoutExpired):
                    encoder.wait(0.2)
        finally:
            encoder.kill()
            encoder.stdin.close()
            encoder.wait()
        if encoder.returncode:
            log.seek(0)
            reason = log.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"The movie could not be written ({reason}). Check that the disk has room.")
