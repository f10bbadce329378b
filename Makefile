PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test quick lint notebooks wheel benchmark

demo: $(VENV)/plot.installed
	$(BIN)/jaxlgs sample E8 --sigma 0.4 --plot samples.png

test: $(VENV)/test.installed
	$(PYTEST)

# The first run fills the compile cache, and takes a few times as long as later ones.
quick: $(VENV)/test.installed
	JAX_COMPILATION_CACHE_DIR=$(CURDIR)/.jax_cache $(PYTEST) --quick

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/test.installed
	$(BIN)/python .ci/run_notebooks.py --save

wheel: $(VENV)/dev.installed
	$(BIN)/python -m build

benchmark: $(VENV)/benchmark.installed
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs.
$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -e ".[$*]"
	touch $@
