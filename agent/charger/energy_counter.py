"""The energy between two readings: by the charger's counter, and by power while that stands still or is wrong."""

from agent.settings import Settings
from agent.state import CarState
from firmware_bridge.charger import Reading, State
from valleyfill.model.slots import HOUR_S

_STEP_KWH = 0.15  # a sound counter moves at least this often
_MARGIN = 1.5  # on the configured power
_LONGEST_LAG_S = 300.0  # a counter that is further behind when it moves has lost that energy for good


class EnergyCounter:
    """Turns the charger's readings into energy. It trusts the counter as long as that moves plausibly."""

    def __init__(self, settings: Settings, state: CarState) -> None:
        self._state = state
        self._most_kw = settings.max_amps * settings.w_per_amp / 1000
        self._longest_poll_s = settings.traits.watchdog_s
        # Both count from when the counter last moved.
        self._by_power_kwh = state.ahead_kwh
        self._possible_kwh = _MARGIN * state.ahead_kwh

    def take(self, reading: Reading, seconds: float) -> float:
        """The kWh to add for a reading that comes `seconds` after the last."""
        state = self._state
        before_kwh = self._state.counter_kwh
        by_power_kwh = max(0.0, reading.power_w) / 1000 * min(seconds, self._longest_poll_s) / HOUR_S
        possible_kwh = self._possible_kwh + _MARGIN * self._most_kw * seconds / HOUR_S
        state.counter_kwh = reading.energy_kwh
        if reading.energy_kwh is None or before_kwh is None:
            return self._start_afresh(by_power_kwh)
        step_kwh = reading.energy_kwh - before_kwh
        if step_kwh == 0:
            if reading.power_w > 0 or reading.state is State.CHARGING or seconds > self._longest_poll_s:
                self._possible_kwh = possible_kwh
            # A power that is only estimated is no reason to doubt the counter.
            return 0.0 if reading.estimated else self._stand_still(by_power_kwh)
        if not 0 < step_kwh <= possible_kwh + _STEP_KWH:
            return self._start_afresh(by_power_kwh)
        kwh = max(0.0, step_kwh - state.ahead_kwh)
        state.ahead_kwh = min(max(0.0, state.ahead_kwh - step_kwh), self._most_kw * _LONGEST_LAG_S / HOUR_S)
        self._by_power_kwh = 0.0
        self._possible_kwh = _MARGIN * state.ahead_kwh
        return kwh

    def _stand_still(self, by_power_kwh: float) -> float:
        """The counter has not moved. Once a sound one would have, go by the power."""
        self._by_power_kwh += by_power_kwh
        if self._by_power_kwh <= _STEP_KWH:
            return 0.0
        kwh = max(0.0, self._by_power_kwh - self._state.ahead_kwh)
        self._state.ahead_kwh += kwh
        return kwh

    def _start_afresh(self, by_power_kwh: float) -> float:
        """Go by the power alone, since the counter is absent, new, reset or wrong."""
        kwh = by_power_kwh + max(0.0, self._by_power_kwh - self._state.ahead_kwh)
        self._state.ahead_kwh = 0.0
        self._by_power_kwh = 0.0
        self._possible_kwh = 0.0
        return kwh
