import runpy
from pathlib import Path

import pytest

violations = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "check_imports.py"))["violations"]
A_USES_B = {"io/_a.py": "from ._b import B"}


def check(root, files):
    for name, text in ({"__init__.py": "", "io/__init__.py": "", "study/__init__.py": ""} | files).items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    return "\n".join(violations(root))


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        (A_USES_B | {"io/_b.py": "def f():\n from napari_mmtest.io._a import A"}, "io/_a.py:1 -> io/_b.py:2"),
        (A_USES_B | {"io/_b.py": "if TYPE_CHECKING:\n from . import _a"}, "circle"),
        (A_USES_B | {"io/_b.py": "from . import A", "io/__init__.pyi": "from ._a import A"}, "circle"),
        ({"io/__init__.py": "from ._a import A\nALL = [A]", "io/_a.py": "from . import ALL"}, "circle"),
        ({"io/__init__.pyi": "from ..study import Study"}, "io may not import study"),
        ({"_core/__init__.py": "import napari_mmtest.io"}, "_core may not import io"),
        ({"_cli.py": "", "study/_a.py": "from napari_mmtest import _cli"}, "study may not import _cli"),
        ({"study/_a.py": "from qtpy import QtCore"}, "may import qtpy"),
        ({"extra/__init__.py": ""}, "extra has no place"),
    ],
)
def test_faults_are_found(tmp_path, files, fault):
    assert fault in check(tmp_path, files)


def test_a_name_that_a_package_passes_on_makes_no_circle(tmp_path):
    files = {"io/__init__.py": "from ._a import A\nfrom ._b import B", "io/_a.py": "from . import B", "io/_b.py": ""}
    assert check(tmp_path, files | {"study/_a.py": "from napari_mmtest import __version__, io"}) == ""
