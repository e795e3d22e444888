# The hooks use the project's own environment, so they are the pinned tools that CI runs.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy, import-linter and the manual
        entry: make lint
        language: system
        pass_filenames: false
