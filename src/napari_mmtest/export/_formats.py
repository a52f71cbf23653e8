"""The kinds of file that can be exported, by ending. The first of each is the usual one."""

MOVIE_FORMATS = {"mp4": "MP4 movie", "gif": "Animated GIF"}
TABLE_FORMATS = {"xlsx": "Excel workbook", "csv": "CSV table"}
MESH_FORMATS = {"glb": "glTF, named and coloured", "ply": "PLY mesh", "obj": "OBJ mesh", "stl": "STL, for 3D printing"}
