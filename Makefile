PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

# One stamp for each set of extras, made again when the dependencies change.
.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

demo: .venv/installed-demo
	$(BIN)/python examples/diamonds/demo.py

test: .venv/installed-test
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks
