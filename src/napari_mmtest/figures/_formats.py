"""The kinds of picture that can be written, by ending. The first is the usual one."""

from napari_mmtest._core.files import format_of as format_of

FIGURE_FORMATS = {"png": "PNG picture", "tif": "TIFF picture", "pdf": "PDF, editable text", "svg": "SVG, editable text"}
