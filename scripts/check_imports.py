"""Check that each folder of the package imports only what the architecture allows, and that no import is circular.

Imports inside functions, under TYPE_CHECKING and in stubs count. A name taken from a package counts as taken from the
module that defines it, so an `__init__` that only passes names on is part of no circle.
"""

import ast
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

PACKAGE = "napari_mmtest"
COMPUTING = {"io", "slices", "screening", "domains", "patterns", "simulation"}
#: Besides _core, which all may import.
MAY_IMPORT = {folder: set[str]() for folder in {"_core", *COMPUTING}} | {
    "study": COMPUTING,
    "figures": {"study"},
    "export": {"study", "figures", "screening", "domains", "patterns"},  # The methods text quotes their constants.
    "layers": {"study", "figures"},
    "widgets": {"study", "figures", "export", "layers"},
}
ENTRY_POINTS = {"_plugin", "_launch", "_cli", "_batch", "_analyze", "_shortcut", "__init__", "__main__"}
WINDOW_LIBRARIES = {"napari", "npe2", "qtpy", "PyQt5", "PyQt6", "PySide6", "superqt", "magicgui", "vispy"}
WITH_WINDOW = {"layers", "widgets", "_plugin", "_launch"}

Name = tuple[str, ...]


class Import(NamedTuple):
    """One imported name: where it is written, its full dotted path, and what the importing module calls it."""

    place: str
    target: Name
    alias: str
    passed_on: bool


def read_package(root: Path) -> dict[Name, list[Import]]:
    """Return each module's imports. A stub is merged with its module."""
    modules: dict[Name, list[Import]] = {}
    for path in sorted([*root.rglob("*.py"), *root.rglob("*.pyi")]):
        parts = (PACKAGE, *path.relative_to(root).with_suffix("").parts)
        is_package = parts[-1] == "__init__"
        tree = ast.parse(path.read_text("utf-8"))
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        imports = modules.setdefault(parts[:-1] if is_package else parts, [])
        for node in ast.walk(tree):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            source: Name = ()
            if isinstance(node, ast.ImportFrom):
                source = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in node.names:
                alias = name.asname or name.name
                place = f"{path.relative_to(root).as_posix()}:{node.lineno}"
                imports.append(Import(place, (*source, *name.name.split(".")), alias, is_package and alias not in used))
    return modules


def defining_module(target: Name, modules: dict[Name, list[Import]]) -> Name:
    """Follow a dotted name through the packages that pass it on."""
    while target not in modules:
        onward = (
            other.target for other in modules.get(target[:-1], ()) if other.passed_on and other.alias == target[-1]
        )
        target = next((other for other in onward if other != target and other[0] == PACKAGE), target[:-1])
    return target


def folder_of(name: Name, modules: dict[Name, list[Import]]) -> str:
    return name[1] if len(name) > 1 and name[:2] in modules else "__init__"


def forbidden_imports(modules: dict[Name, list[Import]]) -> Iterator[str]:
    for module, imports in modules.items():
        home = folder_of(module, modules)
        if home not in MAY_IMPORT and home not in ENTRY_POINTS:
            yield f"{home} has no place in the architecture: give it one in {Path(__file__).name}"
        for place, target, *_ in imports:
            if target[0] in WINDOW_LIBRARIES and home not in WITH_WINDOW:
                yield f"{place}: only layers, widgets and the entry points may import {target[0]}"
            if target[0] == PACKAGE and target[1:] != ("__version__",) and home not in ENTRY_POINTS:
                inner = folder_of(target, modules)
                if inner not in {home, "_core", *MAY_IMPORT.get(home, ())}:
                    yield f"{place}: {home} may not import {inner}"


def circles(modules: dict[Name, list[Import]]) -> Iterator[str]:
    """Yield the shortest circle through each module that is on one."""
    uses = {
        module: {
            defining_module(one.target, modules): one.place
            for one in imports
            if one.target[0] == PACKAGE and not one.passed_on
        }
        for module, imports in modules.items()
    }
    reported: set[Name] = set()
    for start in modules:
        routes, seen = deque([[start]]), {start}
        while routes and start not in reported:
            route = routes.popleft()
            if len(route) > 1 and start in uses[route[-1]]:
                reported.update(route)
                steps = zip(route, [*route[1:], start], strict=True)
                yield "import circle: " + " -> ".join(uses[module][following] for module, following in steps)
            routes.extend([*route, following] for following in uses[route[-1]] if following not in seen)
            seen.update(uses[route[-1]])


def violations(root: Path) -> list[str]:
    modules = read_package(root)
    return list(dict.fromkeys([*forbidden_imports(modules), *circles(modules)]))


if __name__ == "__main__":
    found = violations(Path(__file__).parents[1] / "src" / PACKAGE)
    print("\n".join(found) or "The import rules hold.")
    sys.exit(bool(found))
