PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test test-slow lint study bench

demo: $(READY)  ## fit a simulated series and draw the truth over the bands
	$(BIN)/jdiff demo --out jdiff-demo --overwrite

test: $(READY)  ## the tests; those that need real data skip unless JDIFF_DATA is set
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(READY)  ## fits of the real series, long sampler checks and installation
	$(BIN)/pytest -n 2 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

study: $(READY)  ## accuracy and coverage over many simulated series
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.periodic coverage
	$(BIN)/python -m benchmarks.exact_real

bench: $(READY)  ## speed, side by side with the alternatives
	$(BIN)/python -m benchmarks.spline_speed
	$(BIN)/python -m benchmarks.exact_methods
	$(BIN)/python -m benchmarks.periodic cost
	$(BIN)/python -m benchmarks.volatility
	$(BIN)/python -m benchmarks.stick_breaking

$(READY): pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jdiff needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
