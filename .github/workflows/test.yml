# This workflow has not yet been run: the project has been tried on Linux only, through .ci/run.
name: Tests (not yet run)

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", command: .ci/run --full }
          - { python: "3.13", command: scripts/test }
          - { python: "3.11", command: scripts/check-lowest }
          - { python: "3.13", command: pip install uv && python scripts/check_wheels.py }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: ${{ matrix.command }}

  windows-and-macos:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Provide OpenGL
        uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - run: pip install --editable ".[test]"
      - run: napari-mmtest run --sample --out results
      - run: napari-mmtest --add-shortcut
      - run: python -m pytest -n 2 --dist loadgroup
