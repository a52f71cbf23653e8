import configparser
import plistlib
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from PIL import Image

from napari_mmtest import InputError, _shortcut

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only on Linux can the user's folders be redirected")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("XDG_DATA_HOME", "XDG_CONFIG_HOME", "XDG_DESKTOP_DIR"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "Desktop").mkdir()
    return tmp_path


def test_linux_gets_a_menu_entry_and_one_on_the_desktop(home, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/opt/Zoë's 100% $tools/python")
    paths = _shortcut.add_shortcut()
    assert [path.parent for path in paths] == [home / ".local/share/applications", home / "Desktop"]
    entry = configparser.ConfigParser(interpolation=None)
    entry.read(paths[1], "utf-8")
    assert entry["Desktop Entry"]["Exec"] == r""""/opt/Zoë's 100%% \\$tools/python" -m napari_mmtest %F"""
    assert Path(entry["Desktop Entry"]["Icon"]).is_file()


def test_a_folder_that_cannot_be_written_is_named(home):
    (home / ".local").write_text("")
    with pytest.raises(InputError, match=r"could not be written to .*\.local"):
        _shortcut.add_shortcut()


def test_the_application_for_macos_starts_this_python(home):
    python = home / "Zoë's python"
    python.write_text('#!/bin/sh\necho "$@"')
    python.chmod(0o755)
    for _ in range(2):
        _, link = _shortcut._for_macos(python, [home / "Desktop"])
    description = plistlib.loads((link / "Contents/Info.plist").read_bytes())
    assert subprocess.check_output(link / "Contents/MacOS" / description["CFBundleExecutable"]) == b"-m napari_mmtest\n"
    with Image.open(link / "Contents/Resources" / description["CFBundleIconFile"]) as icon:
        assert icon.format == "ICNS"


def test_the_link_for_windows_opens_no_console(home, monkeypatch):
    shell = Mock(SpecialFolders=lambda name: home / name)
    monkeypatch.setitem(sys.modules, "win32com.client", SimpleNamespace(Dispatch=lambda name: shell))
    (home / "pythonw.exe").touch()
    paths = _shortcut._for_windows(home / "python.exe", [home / "Desktop"])
    link = shell.CreateShortcut.return_value
    assert [path.parent.name for path in paths] == ["Programs", "Desktop"]
    assert (Path(link.TargetPath).name, link.Arguments, link.Save.call_count) == ("pythonw.exe", "-m napari_mmtest", 2)
