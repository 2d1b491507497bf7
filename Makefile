PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := tests/nodegen/test_nodegen.py tests/nodegen/test_geometry.py tests/space/test_weights.py tests/linear \
	tests/accuracy/test_estimate.py tests/solve/test_solve.py tests/finance/test_engine.py tests/finance/test_greeks.py \
	tests/finance/test_contracts.py tests/finance/test_smile.py tests/finance/test_calibration.py \
	tests/files/test_positions.py tests/project/test_core.py tests/project/test_structure.py

.PHONY: run quick test lint wheel figures

run: $(VENV)/.core
	$(BIN)/rbffd price examples/american.toml
	$(BIN)/rbffd book examples/chain.csv -o chain-prices.csv

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

quick: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(VENV)/.dev
	$(BIN)/python -m build --wheel

figures: $(VENV)/.benchmark
	$(BIN)/python -m experiments

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
