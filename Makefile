PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: demo test reproduce lint install

demo: $(INSTALLED)
	$(BIN)/spiketorch compare

test: $(INSTALLED)
	$(BIN)/pytest -n 2

reproduce: $(INSTALLED)
	$(BIN)/pytest -m slow -v

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -e ".[dev]"
	touch $@
