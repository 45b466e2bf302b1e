VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif
INSTALLED := $(VENV)/.installed

.PHONY: demo test test-full reproduce lint docs install

demo: $(INSTALLED)
	$(BIN)/spiketorch compare

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist worksteal

test-full: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist worksteal -m "full and not slow"

reproduce: $(INSTALLED)
	$(BIN)/pytest -m slow -v

lint: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -e ".[dev]"
	touch $@
