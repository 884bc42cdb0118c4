PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
LOWEST_TESTS ?= $(patsubst %,tests/test_%.py,read read_forms read_property observations time_arguments business saved_fits runner interop)

.PHONY: demo test test-examples test-slow test-install test-lowest test-newest docs lint study bench

demo: $(READY)  ## fit a simulated series and draw the truth over the bands
	$(BIN)/jdiff demo --out jdiff-demo --overwrite

test: $(READY)  ## the tests; those that need real data skip unless JDIFF_DATA is set
	$(BIN)/pytest -n 2 --dist loadfile

test-examples: $(READY)  ## the slow tests that CI runs: examples, the first release's program, and a short calibration
	$(BIN)/pytest -n 2 -m slow $(patsubst %,tests/test_%.py,calibration new_model project released_program)

test-slow: $(READY)  ## those, fits of the real series, and long sampler checks; run it before a release
	$(BIN)/pytest -n 2 -m 'slow and not long' --ignore tests/test_install.py

test-install: $(READY)  ## a fit from a wheel and from a git URL, outside the checkout
	$(BIN)/pytest -n 2 -m slow tests/test_install.py

test-lowest:  ## the tests that lean most on dependencies, with each at its declared lower bound
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -oE '[A-Za-z0-9]+>=[0-9.]+' | sed 's/>=/==/' > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --editable '.[dev]' --constraint .venv-lowest/pins.txt
	.venv-lowest/bin/pytest -n 2 --dist loadfile $(LOWEST_TESTS)

test-newest: test-install  ## the same tests and some fits, for a PYTHON and a VENV that take the newest releases
	$(BIN)/pytest -n 2 --dist loadfile $(LOWEST_TESTS) $(patsubst %,tests/test_%.py,spline vector vector_exact)

docs: $(READY)  ## the manual, in build/docs; it runs every example, and JDIFF_QUICK=1 shortens the notebooks
	$(BIN)/pip install --quiet --editable '.[dev,docs]'
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --fail-on-warning --jobs 2 --doctree-dir build/doctrees docs build/docs

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

study: $(READY)  ## accuracy and coverage over many series, written into docs/measurements.md; takes hours
	$(BIN)/pytest -n 2 -m long --timeout 3600
	$(BIN)/python -m benchmarks.page study:

bench: $(READY)  ## side by side with the alternatives, written into docs/measurements.md
	$(BIN)/pip install --quiet --editable '.[dev,bench]'
	$(BIN)/python -m benchmarks.page bench:

$(READY): pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jdiff needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
