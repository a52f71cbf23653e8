"""LZW-compressed TIFF, which is what journals ask for, written a strip at a time.

Pillow compresses a whole picture in one call that holds the interpreter, which would freeze the window.
"""

import io
import struct
from pathlib import Path

from PIL import Image

from napari_mmtest._core.progress import Progress

_ROWS = 64
_SHORT, _LONG, _RATIONAL = 3, 4, 5


def save_tiff(image: Image.Image, path: Path, dpi: float, progress: Progress) -> None:
    """Write an RGB or RGBA picture."""
    channels = len(image.mode)
    with path.open("wb") as file:
        file.write(bytes(8))
        starts, lengths = [], []
        for top in range(0, image.height, _ROWS):
            progress(top / image.height, "Writing the file")
            starts.append(file.tell())
            lengths.append(file.write(_compressed(image.crop((0, top, image.width, min(top + _ROWS, image.height))))))
        file.write(bytes(file.tell() % 2))
        resolution = [round(dpi * 1000), 1000]
        tags = [
            (256, _LONG, [image.width]),
            (257, _LONG, [image.height]),
            (258, _SHORT, [8] * channels),
            (259, _SHORT, [5]),  # LZW
            (262, _SHORT, [2]),  # RGB
            (273, _LONG, starts),
            (277, _SHORT, [channels]),
            (278, _LONG, [_ROWS]),
            (279, _LONG, lengths),
            (282, _RATIONAL, resolution),
            (283, _RATIONAL, resolution),
            (296, _SHORT, [2]),  # per inch
            *([(338, _SHORT, [2])] if channels == 4 else []),  # straight alpha
        ]
        directory = struct.pack("<H", len(tags))
        for tag, kind, values in tags:
            data = struct.pack(f"<{len(values)}{'H' if kind == _SHORT else 'I'}", *values)
            if len(data) > 4:
                place = file.tell()
                file.write(data)
                data = struct.pack("<I", place)
            directory += struct.pack("<HHI4s", tag, kind, 1 if kind == _RATIONAL else len(values), data)
        header = struct.pack("<2sHI", b"II", 42, file.tell())
        file.write(directory + bytes(4))
        file.seek(0)
        file.write(header)


def _compressed(strip: Image.Image) -> bytes:
    """Let Pillow write a TIFF of one strip, and take the strip out of it."""
    buffer = io.BytesIO()
    strip.save(buffer, "TIFF", compression="tiff_lzw", tiffinfo={278: _ROWS})
    tags = Image.open(buffer).getexif()
    start, length = (value[0] if isinstance(value, tuple) else value for value in (tags[273], tags[279]))
    return buffer.getvalue()[start : start + length]
