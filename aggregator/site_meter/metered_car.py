"""One vehicle under a site meter: what it last said that it draws, and what that puts on each gauge."""

import math
from collections import deque
from collections.abc import Sequence

from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from aggregator.site_meter.gauge import SKEW_S, Gauge
from aggregator.site_meter.live_limits import Consumer
from aggregator.site_meter.metered_circuit import POWER, MeteredCircuit
from aggregator.site_meter.report_order import ReportOrder
from aggregator.site_meter.surplus import SunTaker
from aggregator.wiring.circuits import Connection
from aggregator.wiring.loading import UNREPORTED, USUAL_VOLTS
from valleyfill.model.needs import slack_h
from valleyfill.model.phases import ALL_THREE, PhaseUse
from valleyfill.protocol.messages import LIVE_LIMIT_LASTS_S, Draw

_SLACK_GOOD_S = 30.0
_PART_OF_A_PHASE = 0.3  # by which a high voltage may add to the power
_RECENT_S = 2 * SKEW_S + 1  # until the gauges have shown what the building draws without it


class MeteredCar:
    """It counts as part of the building once its agent has been silent for as long as a live limit lasts."""

    def __init__(self, account: Account, draw: Draw) -> None:
        self.account = account
        self.draw = draw
        self.consumer = Consumer()
        self.sun = SunTaker()
        self.order = ReportOrder()
        self.silent_s = 0.0  # from when its live limit has surely lapsed
        self.is_silent = True
        self.told: tuple[float, str, bool] | None = None  # None if its last report is yet to be answered
        self._recent: deque[tuple[float, float]] = deque()  # the currents that it has left, and when
        self._slack_s = -math.inf
        self._counted: dict[Gauge, float] = {}
        self._measured: list[tuple[MeteredCircuit, str, float]] = []

    def hear(self, draw: Draw, mono_s: float) -> None:
        if draw.amps < self.draw.amps:
            self._recent.append((mono_s, self.draw.amps))
        self.draw = draw
        self.silent_s = mono_s + LIVE_LIMIT_LASTS_S
        self.is_silent = False
        self.told = None

    def fall_silent(self) -> None:
        self.is_silent = True
        for gauge, drawn in self._counted.items():
            gauge.take_for_building(drawn)
        self._counted = {}

    def count(self, meters: Sequence[MeteredCircuit], connection: Connection, mono_s: float) -> None:
        """Put its draw on the gauges in place of what it had there, and note what a further amp would take."""
        draw = self.draw
        use = self.account.phases or UNREPORTED
        phases = draw.phases or _phases_by_power(draw, use, connection)
        drawn_on = connection.lines_of(phases or use.shown)
        is_placed = connection.between_lines or len(drawn_on) <= len(phases)
        unsure: set[Gauge] = set()
        counted: dict[Gauge, float] = {}
        takes: dict[Gauge, float] = {}
        measured = []
        for meter in meters if not self.is_silent else ():
            finding = meter.clamps.findings.get(self.account.vehicle)
            is_miswired = finding is not None and finding.is_miswired
            is_seen = finding is not None and (is_miswired or (not is_placed and len(finding.seen_on) == len(phases)))
            shown_on = finding.seen_on if finding and is_seen else drawn_on
            if draw.amps and not (is_seen or (is_placed and connection.circuit)):
                unsure.update(meter.gauges[line] for line in meter.lines if line in shown_on)
            for line in meter.lines:
                gauge = meter.gauges[line]
                if line in shown_on:
                    counted[gauge] = draw.amps
                    measured.append((meter, line, 0.0 if draw.estimated else draw.amps))
                if is_miswired or line in drawn_on or line in connection.lines_of(use.shown):
                    takes[gauge] = 1.0
            counted[meter.gauges[POWER]] = draw.power_w if shown_on else 0.0
            if meter.circuit.kw is not None:
                takes[meter.gauges[POWER]] = use.w_per_amp
        for gauge in dict.fromkeys([*counted, *self._counted]):
            gauge.on_drawn(round(gauge.drawn + counted.get(gauge, 0.0) - self._counted.get(gauge, 0.0), 3), mono_s)
        for sign, currents in ((-1, self._measured), (1, measured)):
            for meter, line, amps in currents:
                meter.measured_amps[line] += sign * amps
        self._counted = counted
        self._measured = measured
        lost = {gauge for meter in meters if meter.problem for gauge in meter.gauges.values()}
        self.consumer.takes = {gauge: each for gauge, each in takes.items() if gauge not in lost}
        self.consumer.unsure = unsure
        self.consumer.between_lines = connection.between_lines

    def is_measured_on(self, meter: MeteredCircuit, lines: Sequence[str]) -> bool:
        return any(each is meter and line in lines for each, line, _ in self._measured)

    def follow_grant(self, ledger: Ledger, has_lost_a_meter: bool) -> None:
        """Work out what it may want. Its own word counts only within what the ledger holds for it."""
        account = self.account
        mono_s = ledger.now.mono_s
        use = account.phases or UNREPORTED
        reserve_amps = max([0, *(held.at(ledger.first) for held in account.held_failsafes)]) / use.wired_w_per_amp
        most_amps = max(account.held.get(ledger.first, 0) / use.w_per_amp, reserve_amps)
        if has_lost_a_meter and use.obeys_live_limit:
            most_amps = min(most_amps, max(account.safe_amps or 0.0, reserve_amps))
        most_amps = 0.0 if self.is_silent else most_amps
        while self._recent and self._recent[0][0] < mono_s - _RECENT_S:
            self._recent.popleft()
        if mono_s >= self._slack_s + _SLACK_GOOD_S and self.draw.wanted_amps + self.draw.sun_amps:
            self._slack_s = mono_s
            ledger.catch_up(account)
            is_urgent = any(stay.urgent for stay in account.needs.stays[:1])
            self.consumer.slack_h = min(slack_h(account.needs, account.limits), 0.5 if is_urgent else math.inf)
        least_amps = round(account.limits.min_w / use.w_per_amp, 1)
        sun = self.sun
        sun.base_amps = min(self.draw.wanted_amps, most_amps)
        sun.most_amps = min(self.draw.sun_amps, most_amps)
        sun.least_amps = least_amps
        sun.w_per_amp = use.w_per_amp
        consumer = self.consumer
        consumer.least_amps = least_amps
        consumer.wanted_amps = max(sun.base_amps, min(sun.amps, sun.most_amps))
        consumer.recent_amps = 0.0 if self.is_silent else max([self.draw.amps, *(amps for _, amps in self._recent)])


def _phases_by_power(draw: Draw, use: PhaseUse, connection: Connection) -> tuple[int, ...]:
    """For a charger that gives one current for all its phases. A car that uses fewer is on the first ones."""
    if not draw.amps or connection.between_lines:
        return ()
    volts = use.wired_w_per_amp / (len(connection.lines) or max(1, round(use.wired_w_per_amp / USUAL_VOLTS)))
    count = max(1, math.ceil(draw.power_w / draw.amps / volts - _PART_OF_A_PHASE))
    return ALL_THREE[: min(count, len(connection.lines) or count)]
