PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint install-test bench-env

demo: $(VENV)/plot.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadgroup

lint: $(VENV)/test.installed $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Installs the wheel, and the last commit, in new environments: make install-test PYTHON=python3.10
install-test:
	PYTHON=$(PYTHON) bash tests/install.sh

# Only prepares the environment: docs/benchmarks.md has the commands.
bench-env: $(VENV)/bench.installed

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
