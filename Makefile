PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
NEWEST ?= python3.12
# The tests that lean most on dependencies.
DEPENDENT_TESTS := tests/io tests/data tests/results/test_saved_fits.py tests/inference/test_runner.py tests/interop/test_interop.py

.PHONY: demo test test-slow test-long test-lowest test-newest docs lint study bench

demo: $(READY)  ## fit a simulated series and draw the truth over the bands
	$(BIN)/jdiff demo --out jdiff-demo --overwrite

test: $(READY)  ## the tests; those that need real data skip unless JDIFF_DATA is set
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(READY)  ## each sampler against an independent answer, the examples, and the installation
	$(BIN)/pytest -n 2 --dist worksteal -m 'slow and not long'

test-long: $(READY)  ## hard and real series, and longer checks; run it before a release
	$(BIN)/pytest -n 2 --dist worksteal -m long --timeout 3600

test-lowest: .venv-lowest/.installed  ## with each dependency at its declared lower bound
	.venv-lowest/bin/pytest $(DEPENDENT_TESTS)

test-newest: .venv-new/.installed  ## on a later Python, which gets the newest releases
	.venv-new/bin/pytest $(DEPENDENT_TESTS) tests/models/test_spline.py::test_damaged_and_newer_files_are_refused

docs: $(VENV)/.docs  ## the manual, in build/docs; it runs every example and notebook
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --fail-on-warning --jobs 2 --doctree-dir build/doctrees docs build/docs

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --quiet -m long tests/project/test_types.py
	$(BIN)/lint-imports --no-cache

study: $(READY)  ## accuracy and coverage over many series, written into docs/measurements.md; takes hours
	$(BIN)/python -m benchmarks.page study:

bench: $(READY)  ## side by side with the alternatives, written into docs/measurements.md
	$(BIN)/pip install --quiet --editable '.[dev,bench]'
	$(BIN)/python -m benchmarks.page bench:

$(READY): pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jdiff needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/.docs: $(READY)
	$(BIN)/pip install --quiet --editable '.[dev,docs]'
	touch $@

.venv-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -oE '[A-Za-z0-9]+>=[0-9.]+' | sed 's/>=/==/' > $(@D)/pins.txt
	$(@D)/bin/pip install --quiet --no-compile --editable '.[dev]' --constraint $(@D)/pins.txt
	touch $@

.venv-new/.installed: pyproject.toml
	$(NEWEST) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --editable '.[dev]'
	touch $@
