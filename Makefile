PYTHON ?= python3
BIN := .venv/bin

# These wait in real time for real servers, play whole days through a broker, or install the last release.
SLOW := tests/release tests/simulator/test_demo.py tests/system/test_brokers.py tests/system/test_killed.py tests/system/test_synced.py

.PHONY: demo test test-slow bench

demo: .venv/sim.installed
	$(BIN)/valleyfill-sim demo

test: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/pytest -n 3 --dist worksteal $(addprefix --ignore ,$(SLOW))

test-slow: .venv/dev.installed
	$(BIN)/pytest -n 3 --dist worksteal $(SLOW)

bench: .venv/dev.installed
	$(BIN)/python -m benchmarks

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
