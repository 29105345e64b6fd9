PYTHON ?= python3
BIN := .venv/bin

# These wait in real time for real servers, play whole days or weeks, or install the last release.
SLOW := tests/release $(addprefix tests/simulator/test_,demo.py life.py load.py) \
	$(addprefix tests/system/test_,brokers.py killed.py many_fleets.py mixed_chargers.py synced.py)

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
