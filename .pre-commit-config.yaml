# Each hook runs a tool of the `dev` extra, so activate that environment before you commit.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: clang-format
        name: clang-format
        entry: clang-format -i
        language: system
        files: \.(h|cc)$
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^tyler_jax/.*\.py$
        pass_filenames: false
      - id: import-linter
        name: imports point down
        entry: lint-imports --no-cache
        language: system
        files: ^tyler_jax/.*\.py$
        pass_filenames: false
      - id: workflows
        name: GitHub workflows
        entry: check-jsonschema --builtin-schema vendor.github-workflows
        language: system
        files: ^\.github/workflows/
      - id: merge-conflicts
        name: no merge conflict markers
        entry: "^(<{7}|>{7}) "
        language: pygrep
        types: [text]
