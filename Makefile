PYTHON ?= python3
BIN := .venv/bin

PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow test-all lint docs bench chaos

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

test-all: test test-slow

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
