# Each target makes its own environment. Choose the interpreter with: make test PYTHON=python3.13
PYTHON ?= python3
VENV := .venv-$(notdir $(PYTHON))
BIN := $(VENV)/bin
SPHINX := $(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

.PHONY: demo test oldest lint docs notebooks benchmarks-env

demo: $(VENV)/.has-plot
	$(BIN)/sam-jax fit sam_jax/data/us_population.csv --model logistic --time-unit years

test: $(BIN)/python
	$(MAKE) --no-print-directory --jobs 2 lint oldest
	$(BIN)/pytest -q -n 2 --dist loadfile

# A short check on the oldest versions that are supported, in an environment of its own.
oldest:
	$(MAKE) --no-print-directory VENV=$(VENV)-oldest $(VENV)-oldest/.has-oldest
	$(VENV)-oldest/bin/pytest -q tests/test_versions.py

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(SPHINX)

# Build the manual as a site, in build/docs.
docs: $(VENV)/.has-docs
	$(SPHINX)

# Run the notebooks at full size, and save them with their outputs.
notebooks: $(VENV)/.has-notebooks
	TQDM_DISABLE=1 PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

benchmarks-env: $(VENV)/.has-benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
