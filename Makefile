PYTHON ?= python3
BIN := .venv/bin

PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# These call the kernels that take offsets and indices from rows, and those of the QPs.
KERNEL_TESTS := tests/test_kernel_inputs.py tests/test_every_way_in.py tests/problem tests/qp \
	tests/solvers/test_sparse.py tests/solvers/kalman tests/connectors/test_uniform_json.py tests/storage
# Every way in, the commands, and what earlier releases stored. Ray has a test of its own.
MAIN_TESTS := tests/test_every_way_in.py tests/cli tests/storage tests/features/test_where.py \
	tests/connectors/test_registry.py
RAY_TEST := tests/actors/test_solve.py::test_a_factorys_problem_streams_a_source
EXTRAS := kafka registry avro delta plot audio
LOWEST_TOOLS := cvxpy duckdb hypothesis noida-db==0.2.3 pandas playwright polars pytest pytest-timeout tomli-w

.PHONY: demo test test-slow test-bounds test-lowest test-recompiled test-all lint docs bench chaos

# One stamp for each set of extras, made again when the dependencies change.
.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

demo: .venv/installed-demo
	$(BIN)/python examples/diamonds/demo.py

test: .venv/installed-test
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-test
	$(PYTEST) -m slow

# Kernels that check their indices are compiled into a cache of their own.
test-bounds: .venv/installed-test
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(CURDIR)/.venv/checked-kernels $(BIN)/pytest -m "not slow" $(KERNEL_TESTS)

# The oldest release that pyproject.toml allows of each dependency, and the newest test tools that go with those.
.venv/lowest/installed: pyproject.toml .venv/installed-test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct --no-deps --only-binary :all: \
		pyproject.toml $(addprefix --extra ,$(EXTRAS)) --output-file .venv/lowest/pins.txt
	$(BIN)/uv pip install --quiet --python .venv/lowest/bin/python --constraint .venv/lowest/pins.txt \
		--editable . $(addprefix --extra ,$(EXTRAS)) --requirements pyproject.toml $(LOWEST_TOOLS)
	touch $@

LOWEST_PYTEST := NUMBA_CACHE_DIR=$(CURDIR)/.venv/lowest/kernels .venv/lowest/bin/pytest

test-lowest: .venv/lowest/installed
	$(LOWEST_PYTEST) -m "not slow" $(MAIN_TESTS)
	$(LOWEST_PYTEST) $(RAY_TEST)

test-recompiled:
	nice $(MAKE) --jobs 1 test-bounds test-lowest

# The slow tests often wait for their processes, which leaves time for those that mostly compile. Those give way.
test-all: test .venv/lowest/installed
	$(MAKE) --jobs 2 --output-sync test-slow test-recompiled

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict --quiet

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: .venv/installed-test
	$(BIN)/python -m tests.chaos

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks
