PYTHON ?= python3
BIN := .venv/bin
BENCHMARKS := neurfs sparse_two_part loss_cost credibility shared_trunk explanations perils rates insur_arena steadiness leaderboard uncertainty speed scale

.PHONY: setup demo reproduce test test-long coverage lint docs examples wheel minimum

setup: .venv/installed

demo: .venv/installed
	$(BIN)/fs-keras compare

# PAPER is neurfs, sparse_two_part, loss_cost, credibility or shared_trunk.
PAPER ?= credibility
reproduce: .venv/installed
	$(BIN)/python benchmarks/$(PAPER).py

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadgroup -m "not long"

# The slowest tests, most of which start other processes or programs.
test-long: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadgroup -m long

coverage: .venv/installed-dev
	$(BIN)/coverage run -m pytest -n 2 --dist loadgroup
	$(BIN)/coverage combine -q && $(BIN)/coverage report --show-missing --skip-covered

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual as a site, in build/manual/index.html. A warning is an error.
docs: .venv/installed-dev
	rm -rf build/manual build/doctrees
	$(BIN)/sphinx-build -q -W --keep-going -c docs -d build/doctrees . build/manual
	$(BIN)/python docs/_site/check_offline.py build/manual

# The examples in the README and the docs, the notebooks, and a small run of each benchmark.
examples: .venv/installed-dev
	$(BIN)/pytest -n 2 tests/examples_in_docs.py
	FS_KERAS_QUICK=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/run.py
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py --quick || exit 1; done

# Builds the distributions, and runs the demo from the wheel in a new environment elsewhere.
wheel: .venv/installed-dev
	rm -rf dist && $(BIN)/python -m build
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && cd "$$folder" && $(PYTHON) -m venv env \
		&& env/bin/python -m pip install "$(CURDIR)"/dist/*.whl && env/bin/fs-keras compare

# Runs a short test in a new environment, with every dependency at its stated minimum.
minimum:
	$(PYTHON) -m venv .venv/minimum
	sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg > .venv/minimum/versions.txt
	.venv/minimum/bin/python -m pip install -q -c .venv/minimum/versions.txt -e . pytest pytest-xdist \
		hypothesis polars
	.venv/minimum/bin/pytest -n 2 tests/test_everyday_use.py tests/portfolio tests/files

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -e ".[dev,dask,jax,onnx,benchmarks,notebooks,docs]"
	touch $@ .venv/installed
