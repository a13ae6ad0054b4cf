# Each target sets up its own virtual environment. PYTHON chooses the interpreter, VENV the folder.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-all lint bench calibrate notebooks docs figures

demo: $(VENV)/.installed
	$(BIN)/python -m ssm_ppl

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-dev docs
	$(PYTEST)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY picks some of the benchmarks or studies by name, as in `make bench ONLY=likelihood`.
bench: $(VENV)/.installed-dev
	$(BIN)/python -m inference.benchmarks $(ONLY)

calibrate: $(VENV)/.installed-dev
	$(BIN)/python -m inference.calibration $(ONLY)

notebooks: $(VENV)/.installed-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

# Any warning, such as a broken link, fails the build. Open site/index.html.
docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . site

figures: $(VENV)/.installed
	$(BIN)/python -m inference.figures

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ssm-ppl needs Python 3.11 or later: run make with PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.installed
