# What `make test` does, spelled out, since Windows has no make.
name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # The runner is thrown away, so it needs no virtual environment, whose layout differs.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      # PyPI's builds for macOS and Windows are for the CPU already; Linux's brings gigabytes of CUDA.
      - name: Install PyTorch for the CPU
        if: runner.os == 'Linux'
        run: python -m pip install torch torchvision torchaudio --index-url https://download.pytorch.org/whl/cpu
      - name: Install
        run: python -m pip install -e ".[dev]"
      - name: Show versions and backends
        run: spiketorch info
      - name: Test
        run: python -m pytest -n 2 -ra
