"""Takes the forecast of the building off the limits that bookings go against."""

import math
from collections.abc import Mapping
from datetime import tzinfo

import numpy as np

from aggregator.ledger.circuit_headroom import CircuitHeadroom
from aggregator.ledger.ledger import Ledger
from aggregator.pricing.vector import Vector
from aggregator.site_meter.building_forecast import hours_of
from aggregator.site_meter.metered_circuit import POWER, MeteredCircuit
from aggregator.wiring.loading import PER_AMP, PER_W, USUAL_VOLTS, Kind
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Table

_LOOK_S = 20.0
_STEP_AMPS = 0.5
_WORTH_AMPS = 1.0  # a smaller change of the forecast moves no booking


class BuildingRoom:
    """Keeps the ledger's figures for the building in step with the meters' forecasts."""

    def __init__(self, ledger: Ledger, zone: tzinfo) -> None:
        self._ledger = ledger
        self._zone = zone
        self._circuits: CircuitHeadroom | None = None  # that has been given the figures
        self._first = 0
        self._hours: list[int] = []
        self._expected: dict[tuple[str, str], Vector] = {}  # by circuit and gauge
        self._seen: set[tuple[str, str]] = set()  # those that rest on a reading
        self._look_s = 0.0
        self.net_w: Vector = np.zeros(0)  # by slot: the mean at the site's own meters, less the sun

    def follow(self, meters: Mapping[str, MeteredCircuit], solar: Table) -> bool:
        """True if the forecast was worked out anew. `solar` is the forecast of generation, in kW."""
        ledger = self._ledger
        mono_s = ledger.now.mono_s
        is_other = ledger.circuits is not self._circuits
        has_first = any(
            m.gauges[POWER].building is not None and (n, POWER) not in self._seen for n, m in meters.items()
        )
        if not (is_other or has_first or ledger.first != self._first or mono_s >= self._look_s):
            return False
        self._look_s = mono_s + _LOOK_S
        if ledger.first != self._first:
            self._roll()
        solar_w = solar_by_slot_w(solar, ledger.slots, ledger.grid.slot_s)
        before = dict(self._expected)
        net_w = []
        for name, meter in meters.items():
            for what, forecast in meter.forecasts.items():
                sun_w = solar_w if what == POWER and not meter.circuit.parent else np.zeros(len(solar_w))
                present = meter.present(what, float(sun_w[0]), mono_s)
                outlook = forecast.outlook(self._hours, ledger.grid.slot_s, present)
                if what == POWER and not meter.circuit.parent:
                    net_w.append(outlook.mean - sun_w)
                # A car gets no more than its grant when the building takes less, so bookings allow for a busy day.
                gauge = meter.gauges[what]
                margin = gauge.rating - gauge.target if gauge.rating < math.inf else 0.0
                self._expect((name, what), np.maximum(0, outlook.mean + outlook.spread) + margin, present is not None)
        self.net_w = np.sum(net_w, axis=0) if net_w else np.zeros(0)
        binding = [key for key in self._expected if key[0] in meters and _has_limit(meters[key[0]], key[1])]
        changed = [key for key in binding if key not in before or (before[key] != self._expected[key]).any()]
        if is_other or changed:
            self._tell_ledger(meters)
            self._offer({key[0] for key in changed if key in before and (self._expected[key] < before[key]).any()})
        return True

    def _roll(self) -> None:
        ledger = self._ledger
        slots = ledger.grid.slots
        index = np.clip(np.arange(slots) + ledger.first - self._first, 0, slots - 1)
        self._expected = {key: values[index] for key, values in self._expected.items()}
        self._first = ledger.first
        self._hours = hours_of(ledger.slots, ledger.grid.slot_s, self._zone)

    def _expect(self, key: tuple[str, str], values: Vector, rests_on_a_reading: bool) -> None:
        unit = USUAL_VOLTS if key[1] == POWER else 1.0
        values = np.ceil(values / (_STEP_AMPS * unit) - 1e-6) * _STEP_AMPS * unit
        if key in self._seen:
            old = self._expected[key]
            values = np.where(np.abs(values - old) >= _WORTH_AMPS * unit, values, old)
            # The slot under way is the live limit's. What a recall took would be slow to come back after a brief load.
            values[0] = min(values[0], old[0])
        elif rests_on_a_reading:
            self._seen.add(key)
        self._expected[key] = values

    def _tell_ledger(self, meters: Mapping[str, MeteredCircuit]) -> None:
        self._circuits = self._ledger.circuits
        if self._circuits is None:
            return
        loadings = self._circuits.loadings
        building = {}
        for name in meters:
            for place in loadings.of_circuit(name):
                limit = loadings.limits[place]
                what, per_unit = (POWER, PER_W) if limit.kind is Kind.POWER else (limit.line, PER_AMP)
                if limit.kind in (Kind.LINE, Kind.POWER) and (name, what) in self._expected:
                    building[place] = np.minimum(self._expected[name, what] * per_unit, limit.most).astype(np.int64)
        self._ledger.set_building(building)

    def _offer(self, names: set[str]) -> None:
        """An agent learns of room on its circuits only from its grant, so that is sent again."""
        ledger = self._ledger
        for account in ledger.accounts.values() if names and ledger.circuits else ():
            assert ledger.circuits
            is_under = names.intersection(ledger.circuits.loadings.meters_above(account.vehicle))
            if is_under and account.online and account.last_word.plugged:
                ledger.tell_again(account)


def solar_by_slot_w(solar: Table, slots: range, slot_s: int) -> Vector:
    """The mean of each slot. A time that the table leaves out has no sun."""
    if not solar.spans:
        return np.zeros(len(slots))
    spans = (solar.clipped(slot * slot_s, (slot + 1) * slot_s) for slot in slots)
    kwh = [sum(span.value * (span.end_s - span.start_s) for span in each) / HOUR_S for each in spans]
    return np.array([max(0.0, each) * 1000 * HOUR_S / slot_s for each in kwh])


def _has_limit(meter: MeteredCircuit, what: str) -> bool:
    return what in meter.gauges and meter.gauges[what].rating < math.inf
