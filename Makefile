PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-release bench

demo: .venv/sim.installed
	$(BIN)/valleyfill-sim demo

test: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/pytest -n 3 --dist worksteal --ignore tests/release

test-release: .venv/dev.installed
	$(BIN)/pytest -n 3 --dist worksteal tests/release

bench: .venv/dev.installed
	$(BIN)/python -m benchmarks

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
