# Every target sets up the environment that it needs, inside the checkout.
PYTHON ?= python3
BIN := .venv/bin
WORKERS := -n auto --maxprocesses 4 --dist loadfile
# What is run on the oldest and the newest JAX too.
CORE_TESTS := -m "not slow" tests/parts/test_random.py tests/parts/test_ordering.py tests/test_contract.py \
	tests/api/test_minimize.py tests/api/test_tracing.py tests/api/test_precision.py \
	tests/api/test_compose.py tests/api/test_aux_and_message.py tests/api/test_solver.py \
	tests/test_drivers.py tests/api/test_cache.py tests/api/test_no_search.py tests/generated \
	tests/fitting tests/parts/test_settings.py tests/released tests/test_libraries.py tests/scipy_users/test_drop_in.py
# And there too, with the compiler's optimizations on.
VALUE_TESTS := tests/suites/test_suite_values.py -k alone
# Slow tests that are nearly all compilation. The others have the compiler as users do.
LIGHT_TESTS := tests/api tests/fitting tests/methods tests/parts tests/study tests/test_contract.py
CORE_TOOLS := pytest pytest-xdist diffrax flax pandas matplotlib

.PHONY: demo test test-slow lint docs package stub test-oldest test-newest gpu gpu-offline gpu-check benchmark tables

demo: .venv/cec.installed
	@echo "Does jaxshade's jSO optimizer match its paper? Running it 51 times on each of six test functions."
	@echo "An error is the best value that a run found, less the function's true minimum."
	$(BIN)/jaxshade run --algorithm jso --suite cec2017 --dim 10 --functions 1,5,7,10,15,21 --runs 51
	@echo "docs/reproduction.md covers the whole paper. To minimize your own function, read docs/tutorial.md."

test: .venv/test.installed
	$(BIN)/pytest $(WORKERS) -m "not slow"

test-slow: .venv/test.installed
	$(BIN)/pytest $(WORKERS) -m "slow or accuracy" --light $(LIGHT_TESTS)
	$(BIN)/pytest $(WORKERS) -m "slow or accuracy" $(LIGHT_TESTS:%=--ignore=%)

lint: .venv/test.installed .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

package: .venv/package.installed
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

stub: .venv/test.installed
	$(BIN)/python tests/stub.py

benchmark: .venv/benchmarks.installed
	$(BIN)/python benchmarks/compare.py

# Rewrites the generated tables from the stored figures, and measures nothing.
tables: .venv/benchmarks.installed
	$(BIN)/python benchmarks/write.py

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q jax==0.7.2 jaxlib==0.7.2 $(CORE_TOOLS)
	.venv-oldest/bin/pip install -q -e ".[cec]"
	.venv-oldest/bin/python -c "import jax; assert jax.__version__ == '0.7.2', 'installing replaced JAX'"
	.venv-oldest/bin/pytest $(WORKERS) $(CORE_TESTS)
	.venv-oldest/bin/pytest -n 2 $(VALUE_TESTS)

# The newest JAX needs a recent Python: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q --upgrade jax jaxlib $(CORE_TOOLS) -e ".[cec]"
	.venv-newest/bin/pytest $(WORKERS) $(CORE_TESTS)
	.venv-newest/bin/pytest -n 2 $(VALUE_TESTS)

# For a GPU, first: .venv/bin/pip install "jax[cuda12]". One section: make gpu SECTIONS=fast
gpu: .venv/cec.installed
	$(BIN)/python benchmarks/gpu/measure.py $(SECTIONS)

gpu-offline: .venv/cec.installed
	rm -rf .gpu-offline
	$(BIN)/python benchmarks/gpu/offline.py .gpu-offline

# Kernel counts belong to a version of XLA, so this one is pinned.
gpu-check:
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/pip install -q jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12 -e ".[cec]"
	.venv-gpu/bin/python benchmarks/gpu/check.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
