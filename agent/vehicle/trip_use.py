"""What a trip really took, for a car whose level is read on the road.

Each such reading settles the estimate, so none of them is left to find that the trip took more than its distance says.
"""

from typing import NamedTuple


class TripUse(NamedTuple):
    expected_kwh: float
    more_kwh: float


class TripUseWatch:
    """Compares the level with which the car left, and the first that is given once it is back."""

    def __init__(self) -> None:
        self._left_with_kwh: float | None = None
        self._expected_kwh = 0.0
        self._metered_kwh = 0.0

    def on_leaving(self, soc_kwh: float | None) -> None:
        """None if the level is not known well enough."""
        self._left_with_kwh = soc_kwh
        self._expected_kwh = 0.0

    def on_return(self, expected_kwh: float, metered_kwh: float) -> None:
        """`expected_kwh` is 0 unless the car was away for just its scheduled trips."""
        self._expected_kwh = expected_kwh
        self._metered_kwh = metered_kwh

    def take(self, soc_kwh: float, metered_kwh: float, efficiency: float) -> TripUse | None:
        """Once for each absence."""
        left_with_kwh = self._left_with_kwh
        if left_with_kwh is None or not self._expected_kwh:
            return None
        self._left_with_kwh = None
        used_kwh = left_with_kwh - soc_kwh + (metered_kwh - self._metered_kwh) * efficiency
        return TripUse(self._expected_kwh, used_kwh - self._expected_kwh)
