# The quick checks of .ci/run, with the tools of the active environment, so that the versions agree.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: imports
        name: import rules
        entry: python scripts/check_imports.py
        language: system
        files: ^src/
        pass_filenames: false
