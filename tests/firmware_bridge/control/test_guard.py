import math

import pytest

from firmware_bridge.control.guard import guard


@pytest.mark.parametrize(
    ("granted", "rating", "fresh", "amps"),
    [
        pytest.param(10, 32, True, 10, id="within every limit"),
        pytest.param(10.09, 32, True, 10, id="rounded down to a step"),
        pytest.param(6.6, 32, True, 6.6, id="a step that binary fractions miss"),
        pytest.param(32, 32, True, 16, id="the circuit"),
        pytest.param(32, 10, True, 10, id="the charger's rating"),
        pytest.param(5.99, 32, True, 0, id="below the minimum"),
        pytest.param(10, 32, False, 0, id="a silent charger"),
        pytest.param(math.nan, 32, True, 0, id="NaN"),
        pytest.param(math.inf, 32, True, 0, id="infinity"),
        pytest.param(-8, 32, True, 0, id="negative"),
    ],
)
def test_guard(granted, rating, fresh, amps):
    assert guard(granted, 16, rating, 0.1, fresh).amps == amps
