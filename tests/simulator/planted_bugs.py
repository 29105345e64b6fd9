"""Plants a bug in the daemons' code, and looks for a run of the fault simulation that it breaks."""

import pytest

from simulator.faults.world import BreachError


def plant(monkeypatch, owner, name, wrong, *_):
    """A function that stands in for another is given that one first."""
    real = getattr(owner, name)
    stand_in = (lambda *arguments, **named: wrong(real, *arguments, **named)) if callable(wrong) else wrong
    monkeypatch.setattr(owner, name, stand_in)


def assert_caught(monkeypatch, bug, new_run):
    """A bug is what is replaced, by what, the words of the breach, and the seed to start the search from."""
    plant(monkeypatch, *bug)
    *_, words, first = bug
    for seed in range(first, first + 300):
        try:
            new_run(seed).run()
        except BreachError as breach:
            if words in str(breach):  # a bug may have lesser symptoms in other runs
                return
    pytest.fail(f"No run broke with the words {words!r}.")
