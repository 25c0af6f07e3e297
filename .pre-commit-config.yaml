# The quick part of `make lint`, with the tools of .venv. Enable by `.venv/bin/pre-commit install`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: imports
        name: imports run one way
        entry: .venv/bin/lint-imports
        language: system
        files: ^na_pipeline/.*\.py$
        pass_filenames: false
