# Each target makes its own environment. Choose the interpreter with: make test PYTHON=python3.13
PYTHON ?= python3
VENV := .venv-$(notdir $(PYTHON))
BIN := $(VENV)/bin
NEWEST_PYTHON := 3.13
OLDEST_JAX := $(shell sed -n 's/.*"jax>=\(.*\)",/\1/p' pyproject.toml)
NEWEST := $(CURDIR)/.venv-newest
SPHINX := $(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
# Installs skip byte-compiling, so that only the modules that are used get compiled. Let Python keep those.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test studies oldest newest lint docs pictures notebooks benchmarks-env

demo: $(VENV)/.has-plot
	$(BIN)/sam-jax fit sam_jax/data/us_population.csv --model logistic --time-unit years

# The README's examples run once, in `newest`.
test: $(BIN)/python
	$(MAKE) --no-print-directory --jobs 2 lint oldest newest
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not study" --ignore tests/test_readme.py

# Checks that need hundreds of fits or a long chain, and the notebooks.
studies: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 -p tests.conftest benchmarks
	$(BIN)/pytest -q -n 2 -m study

# A short check on the oldest versions that are supported, in an environment of its own.
oldest:
	$(MAKE) --no-print-directory VENV=$(VENV)-oldest $(VENV)-oldest/.has-oldest
	$(VENV)-oldest/bin/pytest -q tests/test_versions.py

# The last commit as a user gets it: installed from its git URL, on the newest Python with the newest dependencies.
# That must leave the oldest jax and the newest as they are.
# The tests run in a folder without the source, so that they can import only what was installed.
newest:
	python=$$(bash .ci/find-python $(NEWEST_PYTHON) $(NEWEST)-python) && "$$python" -m venv --clear $(NEWEST)
	bash .ci/install-beside-jax $(NEWEST) jax==$(OLDEST_JAX) "sam-jax @ git+file://$(CURDIR)"
	$(NEWEST)/bin/pip uninstall --quiet --yes sam-jax
	bash .ci/install-beside-jax $(NEWEST) jax "sam-jax[plot] @ git+file://$(CURDIR)" hypothesis pytest
	git archive --prefix=check/ HEAD README.md pyproject.toml tests | tar -x -C $(NEWEST)
	cd $(NEWEST)/check && ../bin/pytest -q tests/test_readme.py tests/test_versions.py

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(SPHINX)

# Build the manual as a site, in build/docs.
docs: $(VENV)/.has-docs
	$(SPHINX)

# Make every picture of the manual again, and the printed outputs of its examples.
pictures: $(VENV)/.has-benchmarks
	$(BIN)/python -m tests.examples
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.speed

# Run the notebooks at full size, and save them with their outputs.
notebooks: $(VENV)/.has-notebooks
	TQDM_DISABLE=1 PYTHONWARNINGS=ignore:IProgress PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

benchmarks-env: $(VENV)/.has-benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
