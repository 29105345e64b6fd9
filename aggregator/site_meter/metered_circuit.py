"""One circuit with a meter: whether its readings can be trusted, and what they say of the building."""

import math
from collections.abc import Mapping
from datetime import tzinfo

from aggregator.site_meter.building_forecast import LearntLoad, LoadForecast
from aggregator.site_meter.clamp_check import ClampCheck
from aggregator.site_meter.freeze_watch import FreezeWatch
from aggregator.site_meter.gauge import Gauge
from aggregator.site_meter.readings import MeterReading
from aggregator.wiring.circuits import LINES, Circuit, Connection
from aggregator.wiring.loading import USUAL_VOLTS
from valleyfill.model.slots import Now

POWER = "power"
_MARGIN = 0.02  # of the rating, kept free for the building's small changes
_LEAST_MARGIN_AMPS = 0.5
_PRESENT_S = 30.0
_NOT_YET_READ = "It has not been read yet."
_STALE = "It has stopped giving readings."
_FROZEN = "It repeats the same figures while the load changes. Restart it, and check that it sees the chargers."


class MeteredCircuit:
    """It has a gauge and a forecast for each line, and for the power."""

    def __init__(self, circuit: Circuit, learnt: Mapping[str, LearntLoad]) -> None:
        self.circuit = circuit
        self.lines = LINES[: circuit.lines]
        self.gauges = {what: Gauge() for what in (*self.lines, POWER)}
        self.forecasts = {what: LoadForecast(learnt.get(what)) for what in self.gauges}
        self.measured_amps = dict.fromkeys(self.lines, 0.0)  # what the chargers with meters of their own say they draw
        self.unreported: dict[str, float] = {}  # by gauge: what agents of release 0.1 draw, which looks like building
        self.clamps = ClampCheck()
        self.reading: MeterReading | None = None
        self.problem = _NOT_YET_READ
        self.good_until_s = math.inf
        self._freezes = FreezeWatch(len(self.lines))
        self.rate(circuit)

    @property
    def wants_probe(self) -> bool:
        return self._freezes.wants_probe

    @property
    def lines_to_probe(self) -> tuple[str, ...]:
        at = self._freezes.suspect_line
        return self.lines if at is None else (self.lines[at],)

    @property
    def reversed_lines(self) -> set[str]:
        return {line for finding in self.clamps.findings.values() for line in finding.reversed_on}

    def rate(self, circuit: Circuit) -> None:
        """Follow an edit of the circuit's limits."""
        self.circuit = circuit
        amps = math.inf if circuit.amps is None else circuit.amps
        for line in self.lines:
            self.gauges[line].rate(amps, min(amps * (1 - _MARGIN), amps - _LEAST_MARGIN_AMPS))
        watts = math.inf if circuit.kw is None else circuit.kw * 1000
        self.gauges[POWER].rate(watts, watts * (1 - _MARGIN))

    def on_reading(
        self, reading: MeterReading, chargers: Mapping[str, Connection], exports: bool, can_probe: bool, mono_s: float
    ) -> bool:
        """True if it has shown something new of the wiring. `exports` says that the site may send power out."""
        if len(reading.amps) < len(self.lines):
            self.lose(f"It gives no current for {self.lines[len(reading.amps)]}.")
            return False
        amps = reading.amps[: len(self.lines)]
        self._freezes.on_reading(reading, list(self.measured_amps.values()), can_probe, mono_s)
        if has_finding := self.clamps.on_reading(amps, chargers, mono_s):
            self._freezes.forget_draws()
        if self._freezes.is_frozen:
            self.lose(_FROZEN)
            return has_finding
        self.reading = reading
        self.problem = ""
        self.good_until_s = mono_s + reading.good_for_s
        # A reversed clamp makes a load look like export. So a sign counts only where export is expected, and a fuse
        # feels a current of either sign.
        reversed_lines = self.reversed_lines
        for line, each in zip(self.lines, amps, strict=True):
            gauge = self.gauges[line]
            is_export = exports and line not in reversed_lines and abs(each) <= gauge.rating
            gauge.on_reading(each if is_export else abs(each), mono_s)
        power_w = USUAL_VOLTS * sum(map(abs, amps)) if reversed_lines else reading.power_w
        self.gauges[POWER].on_reading(power_w if exports else abs(power_w), mono_s)
        return has_finding

    def learn(self, solar_w: float, now: Now, zone: tzinfo) -> None:
        """The power is learnt without the sun that was forecast, since that differs from day to day."""
        for what, gauge in self.gauges.items():
            if gauge.building is not None:
                value = gauge.building - self.unreported.get(what, 0.0) + (solar_w if what == POWER else 0.0)
                self.forecasts[what].on_value(value, now.utc_s, zone)

    def present(self, what: str, solar_w: float, mono_s: float) -> float | None:
        """The building's load, which rises slowly and falls at once. Live limits deal with what is brief."""
        gauge = self.gauges[what]
        mean = self.forecasts[what].present()
        if mean is None or gauge.building is None:
            return mean
        lately = gauge.highest_building(mono_s - _PRESENT_S) - self.unreported.get(what, 0.0)
        return min(mean, lately + (solar_w if what == POWER else 0.0))

    def check_age(self, mono_s: float) -> None:
        if mono_s >= self.good_until_s:
            self.lose(_STALE)

    @property
    def doubts(self) -> str:
        """What its readings show to be wrong, though it answers."""
        wrong = [finding.text for finding in self.clamps.findings.values() if not finding.ok]
        return " ".join([f"Its meter is frozen. {_FROZEN}"] if self.problem == _FROZEN else wrong)

    def on_failed_poll(self, problem: str, mono_s: float) -> None:
        """One lost answer stops no car. The last reading stands for as long as it is good."""
        if self.problem or mono_s >= self.good_until_s:
            self.lose(problem or _STALE)

    def lose(self, problem: str) -> None:
        self.reading = None
        self.problem = problem
        self.good_until_s = math.inf
        self.clamps.forget_readings()
        for gauge in self.gauges.values():
            gauge.forget_readings()
