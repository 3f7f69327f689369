# `pre-commit install` turns these on. They run the project's own tools, so their versions are those of CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        types_or: [python, markdown, toml]
        pass_filenames: false
        stages: [pre-commit]
      - id: quick
        name: quick tests
        entry: make quick
        language: system
        always_run: true
        pass_filenames: false
        stages: [pre-push]
default_install_hook_types: [pre-commit, pre-push]
