PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo site test test-slow test-all test-newer test-lowest lint

demo: $(VENV)/.installed
	$(BIN)/omiczoo demo --out omiczoo-demo --force

site: $(VENV)/.installed-dev
	$(BIN)/python -m sphinx -q -W docs build/site

test: $(VENV)/.installed-dev
	$(PYTEST)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

# In one run, the two kinds share their fits and compiled kernels.
test-all: $(VENV)/.installed-dev
	$(PYTEST) -m "slow or not slow"

# For a second Python: the slow tests, and the quick ones that lean most on JAX and ArviZ.
test-newer: $(VENV)/.installed-dev
	$(PYTEST) -m "slow or not slow" -k "slow or test_contract or test_arviz or test_dependencies"

# The lowest version of each dependency that pyproject.toml allows must fit every model.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install -q --no-compile -r .venv-lowest/pins.txt -e . pytest hypothesis
	.venv-lowest/bin/omiczoo demo --out .venv-lowest/demo --force --quiet
	.venv-lowest/bin/python -m pytest -q tests/results/test_arviz.py tests/test_dependencies.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=src:. $(BIN)/lint-imports --no-cache --no-logo

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "omiczoo needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ $(VENV)/.installed
