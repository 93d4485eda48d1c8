PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST = .venv-oldest
OLDEST_TESTS = against_dense box_cox censoring hurdle pipelines stacking cokriging covariates dask areas dask_rows fine_scale geometries grid integers kernels \
	latent latent_model linalg metrics persistence plotting predictive misreadings tables coordinates rasters raster_input cells compact reprojection robust effects sklearn threads tiles

.PHONY: demo docs pictures test test-slow test-oldest lint install-test bench-env

demo: $(VENV)/plot.installed $(VENV)/geo.installed
	$(BIN)/python examples/demo.py

docs: $(VENV)/docs.installed
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

# The Markdown pages show copies of some of the gallery's pictures, so that they read well anywhere.
pictures: docs
	$(BIN)/python docs/pictures.py

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m "not slow"

test-slow: $(VENV)/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m slow

# Every declared minimum version at once. The upper bounds are those that the old releases lack:
# pytest 10 will refuse the checks of scikit-learn 1.6, and PyArrow 26 needs NumPy 2.
test-oldest: $(VENV)/test.installed
	$(PYTHON) -m venv --clear $(OLDEST)
	$(BIN)/python .ci/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --editable ".[test]" "pytest<10" "pyarrow<26" \
		-r $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pytest -n 2 --dist loadgroup --quiet $(OLDEST_TESTS:%=tests/*/test_%.py)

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
