PYTHON ?= python3
SCENARIO ?= nlos_qpsk
DEVICE ?= cuda
BIN := .venv/bin
PLAIN_CPU_TESTS := tests/test_kernels.py tests/test_backends.py tests/test_channel_waves.py tests/test_released.py \
	tests/test_ofdm.py::test_a_backend_counts_what_the_module_does

.PHONY: study test test-plain-cpu test-lowest lint benchmark gpu-check

study: .venv/.base
	$(BIN)/python -m dse.study --scenario $(SCENARIO) $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# The kernels and the stored runs once more, as a CPU without vector extensions would run them.
test-plain-cpu: .venv/.dev
	NUMBA_CPU_NAME=generic ATEN_CPU_CAPABILITY=default $(BIN)/python -m pytest -n 2 $(PLAIN_CPU_TESTS) $(ARGS)

test-lowest: .venv-lowest/.dev
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

gpu-check: .venv/.dev
	$(BIN)/python -m benchmarks.gpu_check --device $(DEVICE) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e '.[dev,cluster,postgres,dashboard,sionna]'
	touch $@ .venv/.base

.venv-lowest/.dev: pyproject.toml constraints-lowest.txt
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install -c constraints-lowest.txt -e '.[dev,cluster,postgres]'
	touch $@
