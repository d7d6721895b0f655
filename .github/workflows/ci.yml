name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # The script tests the oldest JAX on Python 3.11, and the newest on 3.13.
      - uses: actions/setup-python@v6
        with:
          python-version: |
            3.13
            3.11
      - run: bash .ci/run
