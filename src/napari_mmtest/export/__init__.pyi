from ._formats import MESH_FORMATS, MOVIE_FORMATS, TABLE_FORMATS
from ._movie import save_movie
from ._script import script_text
from ._spreadsheet import save_frame
from ._tables import save_surfaces, save_table, save_text
from .methods import methods_text
from .report import save_report
from .web import save_page

__all__ = [
    "MESH_FORMATS",
    "MOVIE_FORMATS",
    "TABLE_FORMATS",
    "methods_text",
    "save_frame",
    "save_movie",
    "save_page",
    "save_report",
    "save_surfaces",
    "save_table",
    "save_text",
    "script_text",
]
