"""Check that an install on Windows and on both kinds of Mac needs no compiler. Nothing is installed.

An installer takes each package's newest version even where that has no wheel, so resolving with wheels alone would
hide the fault. The versions are therefore chosen freely first, and must then all have wheels.
"""

import subprocess
import sys
from itertools import product
from pathlib import Path

PROJECT = Path(__file__).parents[1] / "pyproject.toml"
PYTHONS = ("3.11", "3.12", "3.13")
#: Each system's extras. PyTorch, which histology needs, has had no wheel for Intel Macs since 2.2.
SYSTEMS = {
    "x86_64-pc-windows-msvc": ("app", "cluster", "histology"),
    "aarch64-apple-darwin": ("app", "cluster", "histology"),
    "x86_64-apple-darwin": ("app", "cluster"),
}


def resolve(*arguments: str, requirements: str = "") -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "uv", "pip", "compile", "--no-python-downloads", "--no-header", "--no-annotate"]
    return subprocess.run([*command, *arguments], input=requirements, capture_output=True, encoding="utf-8")


def main() -> int:
    failures = 0
    for system, python in product(SYSTEMS, PYTHONS):
        target = ("--python-platform", system, "--python-version", python)
        result = resolve(*target, str(PROJECT), *(f"--extra={extra}" for extra in SYSTEMS[system]))
        if not result.returncode:
            result = resolve(*target, "--only-binary=:all:", "-", requirements=result.stdout)
        outcome = result.stderr if result.returncode else f"all {len(result.stdout.splitlines())} packages have wheels"
        print(f"{system}, Python {python}: {outcome}", flush=True)
        failures += bool(result.returncode)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
