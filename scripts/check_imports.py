"""Check that each folder of the package imports only what the architecture allows."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

PACKAGE = "napari_mmtest"
COMPUTING = {"io", "slices", "screening", "domains", "simulation"}
MAY_IMPORT = {folder: set[str]() for folder in COMPUTING} | {
    "study": COMPUTING,
    "figures": {"study"},
    "export": {"study", "figures"},
    "layers": {"study", "figures"},
    "widgets": {"study", "figures", "export", "layers"},
}
ENTRY_POINTS = {"_plugin", "_launch", "_cli", "_batch", "__init__", "__main__"}
WINDOW_LIBRARIES = {"napari", "npe2", "qtpy", "PyQt5", "PyQt6", "PySide6", "superqt", "magicgui", "vispy"}
WITH_WINDOW = {"layers", "widgets", "_plugin", "_launch"}


def imports_of(path: Path, root: Path) -> Iterator[tuple[int, list[str]]]:
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = [PACKAGE, *path.relative_to(root).parts][: -node.level] if node.level else []
            module = [*above, *(node.module.split(".") if node.module else [])]
            yield from ((node.lineno, [*module, alias.name]) for alias in node.names)


def violations(root: Path) -> Iterator[str]:
    for path in sorted(root.rglob("*.py")):
        home = path.relative_to(root).parts[0].removesuffix(".py")
        for line, (top, *rest) in imports_of(path, root):
            place = f"{path.relative_to(root)}:{line}"
            if top in WINDOW_LIBRARIES and home not in WITH_WINDOW:
                yield f"{place}: only layers, widgets and the entry points may import {top}"
            inner = rest[0] if top == PACKAGE and rest and rest[0] in MAY_IMPORT else home
            if inner != home and home not in ENTRY_POINTS and inner not in MAY_IMPORT.get(home, ()):
                yield f"{place}: {home} may not import {inner}"


if __name__ == "__main__":
    found = list(dict.fromkeys(violations(Path(__file__).parents[1] / "src" / PACKAGE)))
    print("\n".join(found) or "The import rules hold.")
    sys.exit(bool(found))
