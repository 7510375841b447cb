PYTHON ?= python3
SCENARIO ?= nlos_qpsk
BIN := .venv/bin

.PHONY: study test lint benchmark

study: .venv/.base
	$(BIN)/python -m dse.study --scenario $(SCENARIO) $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e '.[dev,cluster,postgres,dashboard,sionna]'
	touch $@ .venv/.base
