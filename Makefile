# Each target installs what it needs into one virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow speed lint docs paper paper-quick benchmarks install-check

demo: $(VENV)/with-plot $(VENV)/with-xarray
	$(BIN)/python examples/heat_demo.py

test: $(VENV)/with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/with-test
	$(PYTEST) -m slow

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy dcjax

docs: $(VENV)/with-docs $(VENV)/with-plot
	$(BIN)/mkdocs build --strict

paper: $(VENV)/with-paper
	$(BIN)/python -m experiments

paper-quick: $(VENV)/with-paper
	$(BIN)/python -m experiments --quick --out build/paper-quick

speed: $(VENV)/with-speed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.latency

benchmarks: $(VENV)/with-benchmarks
	for name in speed latency fitting outputs storage runs growth suite moving alignment remeshed mapping limits accuracy next_run; do $(BIN)/python -m benchmarks.$$name || exit; done
	for name in failure coverage design ranks; do $(BIN)/python -m benchmarks.decisions.$$name || exit; done
	for name in categories gradients cost; do $(BIN)/python -m benchmarks.inputs.$$name || exit; done

install-check: $(BIN)/python
	PYTHON=$(PYTHON) bash tests/check_installs.sh

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/with-%
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
