# Each target sets up its own virtual environment. PYTHON chooses the interpreter, VENV the folder.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The long checks run by part, and skip a part that nothing has affected since it passed.
# ONLY picks parts, as in `make test-all ONLY="infer zoo"`. AGAIN=1 skips none.
CHECKS := $(BIN)/python -m checks $(if $(filter-out 0,$(AGAIN)),--again)

.PHONY: demo test test-all lint bench calibrate affected notebooks docs figures

demo: $(VENV)/.installed
	$(BIN)/python -m ssm_ppl

# A time limit ends its worker, and under loadfile a new worker would start the same test again.
test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m "not slow" --durations 20 \
		-n auto --maxprocesses 8 --dist loadfile --max-worker-restart 0

test-all: $(VENV)/.installed-dev $(if $(ONLY),,docs)
	$(CHECKS) tests $(ONLY)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-dev
	$(CHECKS) benchmarks $(ONLY)

calibrate: $(VENV)/.installed-dev
	$(CHECKS) calibration $(ONLY)

affected: $(VENV)/.installed-dev
	@for suite in tests benchmarks calibration; do $(CHECKS) --dry-run $$suite || exit; done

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
