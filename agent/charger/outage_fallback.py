"""When to draw the standing fallback: power that is booked for good, for times when the aggregator is out of reach."""

from agent.charger.activity import ChargerActivity

_OUTAGE_S = 60.0  # out of reach, before the fallback is drawn


class OutageFallback:
    """Times the aggregator's silence, and says whether the car should draw its fallback."""

    def __init__(self) -> None:
        self._outage_from_s: float | None = None

    def observe(self, out_of_reach: bool, mono_s: float) -> None:
        if not out_of_reach:
            self._outage_from_s = None
        elif not self._outage_from_s:
            self._outage_from_s = mono_s + _OUTAGE_S

    def is_needed(self, mono_s: float, time_trusted: bool, short: bool, activity: ChargerActivity) -> bool:
        """In an outage: if the car is `short`, or if it is here and no booked slot can be used for lack of the time."""
        if self._outage_from_s is None or mono_s < self._outage_from_s:
            return False
        return short if time_trusted else activity in (ChargerActivity.PLUGGED, ChargerActivity.CHARGING)
