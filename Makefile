# Every target sets up the environment that it needs, inside the checkout.
PYTHON ?= python3
BIN := .venv/bin
# What is run on the oldest and the newest JAX too.
CORE_TESTS := tests/parts/test_random.py tests/parts/test_ordering.py tests/driver/test_minimize.py \
	tests/test_contract.py -k "not test_contract or jso-pwi or cnepsin or shade-ils"

.PHONY: demo test lint test-oldest test-newest gpu-check benchmark

demo: .venv/cec.installed
	$(BIN)/jaxshade run --algorithm jso --suite cec2017 --dim 10 --functions 1,5,7,10,15,21 --runs 51

test: .venv/test.installed
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/benchmarks.installed
	$(BIN)/python benchmarks/compare.py

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q jax==0.7.2 jaxlib==0.7.2 pytest pytest-xdist
	.venv-oldest/bin/pip install -q -e .
	.venv-oldest/bin/python -c "import jax; assert jax.__version__ == '0.7.2', 'installing replaced JAX'"
	.venv-oldest/bin/pytest -n 2 $(CORE_TESTS)

# The newest JAX needs a recent Python: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q --upgrade jax jaxlib pytest pytest-xdist -e .
	.venv-newest/bin/pytest -n 2 $(CORE_TESTS)

# Kernel counts belong to a version of XLA, so this one is pinned.
gpu-check:
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/pip install -q jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12 -e .
	.venv-gpu/bin/python benchmarks/gpu_compile.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
