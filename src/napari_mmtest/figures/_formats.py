"""The kinds of picture that can be written, by ending. The first is the usual one."""

FIGURE_FORMATS = {"png": "PNG picture", "tif": "TIFF picture", "pdf": "PDF, editable text", "svg": "SVG, editable text"}
