PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test bench

demo: .venv/sim.installed
	$(BIN)/valleyfill-sim demo

test: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/pytest -n 3 --dist worksteal

bench: .venv/dev.installed
	$(BIN)/python -m benchmarks.agent_memory
	$(BIN)/python -m benchmarks.driver_memory
	$(BIN)/python -m benchmarks.flood
	$(BIN)/python -m benchmarks.price_files
	$(BIN)/python -m benchmarks.dashboard
	$(BIN)/python -m benchmarks.workplace
	$(BIN)/python -m benchmarks.policies

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
