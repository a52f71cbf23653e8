"""A shortcut that opens the window without a terminal. It starts this Python, so it lasts as long as the install."""

import plistlib
import re
import shlex
import sys
from pathlib import Path

import platformdirs
from PIL import Image, ImageDraw

from napari_mmtest._core.errors import InputError

_NAME = "napari MM-test"
_SUMMARY = "Find spatially variable genes and 3D tissue domains"


def add_shortcut() -> list[Path]:
    """Put a shortcut among the user's applications, and on the desktop if there is one. Return what was written."""
    write = {"win32": _for_windows, "darwin": _for_macos}.get(sys.platform, _for_linux)
    desktop = platformdirs.user_desktop_path()
    try:
        return write(Path(sys.executable), [desktop] if desktop.is_dir() and desktop != Path.home() else [])
    except OSError as error:
        raise InputError(f"The shortcut could not be written to {error.filename}: {error.strerror}.") from error


def _for_linux(python: Path, desktops: list[Path]) -> list[Path]:
    # The desktop entry specification escapes twice: once for the command line, and once for the file.
    quoted = re.sub(r'["`$\\]', r"\\\g<0>", str(python)).replace("\\", "\\\\").replace("%", "%%")
    entry = {
        "Type": "Application",
        "Name": _NAME,
        "Comment": _SUMMARY,
        "Exec": f'"{quoted}" -m napari_mmtest %F',
        "Icon": _save_icon(_own_folder() / "icon.png"),
        "Terminal": "false",
        "Categories": "Science;Biology;",
    }
    text = "[Desktop Entry]\n" + "".join(f"{key}={value}\n" for key, value in entry.items())
    paths = [folder / "napari-mmtest.desktop" for folder in (platformdirs.user_data_path() / "applications", *desktops)]
    for path in paths:
        _write_program(path, text)
    return paths


def _for_macos(python: Path, desktops: list[Path]) -> list[Path]:
    bundle = Path.home() / "Applications" / f"{_NAME}.app"
    contents = bundle / "Contents"
    _write_program(contents / "MacOS" / "start", f"#!/bin/sh\nexec {shlex.quote(str(python))} -m napari_mmtest\n")
    description = {
        "CFBundleName": _NAME,
        "CFBundleIdentifier": "napari-mmtest",
        "CFBundlePackageType": "APPL",
        "CFBundleExecutable": "start",
        "CFBundleIconFile": _save_icon(contents / "Resources" / "icon.icns").name,
    }
    (contents / "Info.plist").write_bytes(plistlib.dumps(description))
    links = [desktop / bundle.name for desktop in desktops]
    for link in links:
        if not link.is_symlink():
            link.symlink_to(bundle)
    return [bundle, *links]


def _for_windows(python: Path, desktops: list[Path]) -> list[Path]:
    from win32com.client import Dispatch  # napari requires pywin32 on Windows.

    shell, icon = Dispatch("WScript.Shell"), _save_icon(_own_folder() / "icon.ico")
    without_console = python.with_name("pythonw.exe")
    paths = [Path(folder) / f"{_NAME}.lnk" for folder in (shell.SpecialFolders("Programs"), *desktops)]
    for path in paths:
        link = shell.CreateShortcut(str(path))
        link.TargetPath = str(without_console if without_console.exists() else python)
        link.Arguments = "-m napari_mmtest"
        link.WorkingDirectory, link.IconLocation, link.Description = str(Path.home()), str(icon), _SUMMARY
        link.Save()
    return paths


def _own_folder() -> Path:
    return platformdirs.user_data_path("napari-mmtest", appauthor=False)


def _write_program(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")
    path.chmod(0o755)


def _save_icon(path: Path) -> Path:
    """Draw a patch of Visium's grid in three domains."""
    image = Image.new("RGBA", (1024, 1024))
    draw = ImageDraw.Draw(image)
    draw.rounded_rectangle((60, 60, 964, 964), 200, "#1d2330")
    for row, domains in enumerate(("001", "0011", "00211", "2221", "222")):
        for column, domain in enumerate(domains):
            x, y = 512 + 152 * (column - (len(domains) - 1) / 2), 512 + 132 * (row - 2)
            draw.ellipse((x - 64, y - 64, x + 64, y + 64), ("#56b4e9", "#e69f00", "#cc79a7")[int(domain)])
    path.parent.mkdir(parents=True, exist_ok=True)
    image.resize((256, 256), Image.Resampling.LANCZOS).save(path)
    return path
