"""All of a site's meters and the cars under them. Readings and reports go in, and live limits come out."""

import math
from collections.abc import Mapping
from datetime import tzinfo

import numpy as np

from aggregator.ledger.account import Key
from aggregator.ledger.ledger import Ledger
from aggregator.site_meter import live_limits
from aggregator.site_meter.building_forecast import BuildingHistory, LearntLoad
from aggregator.site_meter.building_room import BuildingRoom
from aggregator.site_meter.freeze_watch import PROBE_AMPS
from aggregator.site_meter.metered_car import MeteredCar
from aggregator.site_meter.metered_circuit import POWER, MeteredCircuit
from aggregator.site_meter.readings import MeterRead
from aggregator.site_meter.surplus import SolarAccount, SolarShare, Surplus
from aggregator.wiring.circuits import Connection, Wiring
from aggregator.wiring.loading import USUAL_VOLTS
from valleyfill.model.tables import Table
from valleyfill.protocol.messages import Draw, LiveLimit, Stamp, Status

_SAVE_S = 3600.0
_FORGET_S = 3600.0
_NOWHERE = Connection("")


class SiteMeters:
    """With no meter it does nothing."""

    def __init__(self, ledger: Ledger, statuses: Mapping[str, Status], zone: tzinfo, history: BuildingHistory) -> None:
        self._ledger = ledger
        self._statuses = statuses
        self._zone = zone
        self.history = history  # as it is to be saved
        self._meters: dict[str, MeteredCircuit] = {}
        self.meters: Mapping[str, MeteredCircuit] = self._meters
        self._cars: dict[Key, MeteredCar] = {}
        self.cars: Mapping[Key, MeteredCar] = self._cars
        self._wiring = Wiring()
        self._export_price: float | None = None
        self._solar = Table()
        self._room = BuildingRoom(ledger, zone)
        self._surplus = Surplus()
        self._solar_account = SolarAccount()
        self._solar_shares: list[SolarShare] = []
        self._lost: frozenset[str] = frozenset()
        self._probed: dict[str, tuple[MeteredCar, float]] = {}  # by circuit: who is turned down, and to what
        self._is_due = False  # to divide anew
        self._sun_is_due = False
        self._serial = 0
        self._save_s = ledger.now.mono_s + _SAVE_S

    def configure(self, export_price: float | None, solar: Table) -> None:
        """Follow the ledger's wiring. `solar` is the forecast of generation, in kW."""
        self._export_price = export_price
        self._solar = solar
        old = self._wiring
        self._wiring = self._ledger.wiring
        if self._wiring == old:
            return
        self._keep_history()
        metered = {name: each for name, each in self._wiring.circuits.items() if each.safe_amps is not None}
        for name in [n for n, m in self._meters.items() if n not in metered or metered[n].lines != m.circuit.lines]:
            del self._meters[name]
        for name, circuit in metered.items():
            if name not in self._meters:
                learnt = {load.what: load for load in self.history.loads if load.circuit == name}
                self._meters[name] = MeteredCircuit(circuit, learnt)
            meter = self._meters[name]
            meter.rate(circuit)
            meter.clamps.forget({car for car in meter.clamps.findings if _is_moved(car, old, self._wiring)})
        self._count_all()

    def on_read(self, event: MeterRead) -> MeterRead:
        """Returns the event, less its reading if that is not believed."""
        now = self._ledger.now
        if (meter := self._meters.get(event.circuit)) is None:
            return event
        self._is_due = True
        if event.reading is None:
            meter.on_failed_poll(event.problem, now.mono_s)
            return event
        can_probe = self._to_probe(event.circuit) is not None
        if meter.on_reading(event.reading, self._wiring.chargers, self._exports, can_probe, now.mono_s):
            self._count_all()
        meter.learn(0.0 if meter.circuit.parent else self._solar_now_w(), now, self._zone)
        if self._export_price is not None and not meter.circuit.parent:
            self._follow_surplus(self._export_price)
        return MeterRead(event.circuit, meter.reading, meter.problem)

    def on_draw(self, vehicle: str, draw: Draw) -> None:
        account = self._ledger.accounts.get((vehicle, draw.installation))
        if account is None or account.safe_amps is None:
            return
        car = self._cars.get(account.key) or self._cars.setdefault(account.key, MeteredCar(account, draw))
        car.account = account
        mono_s = self._ledger.now.mono_s
        if not car.order.is_fresh(draw.sent_s, mono_s):
            return
        last = car.draw
        if car.is_silent or (draw.wanted_amps, draw.sun_amps) != (last.wanted_amps, last.sun_amps):
            self._is_due = True
            self._sun_is_due = True
        car.hear(draw, mono_s)
        for meter in self._above(vehicle):
            meter.clamps.on_draw(vehicle, draw, mono_s)
        self._count(car)

    def follow_forecast(self) -> bool:
        """Bring the ledger's figures for the building up to date. True if they were looked at."""
        if not (self._meters and self._room.follow(self._meters, self._solar)):
            return False
        self._count_unreported()
        if self._ledger.now.mono_s >= self._save_s:
            self._keep_history()
        return True

    def live_limits(self) -> list[tuple[str, LiveLimit]]:
        """What to send to which vehicle now. None of it waits for the disk."""
        if not (self._meters or self._cars):
            return []
        mono_s = self._ledger.now.mono_s
        self._follow_silences(mono_s)
        if self._is_due:
            self._is_due = False
            self._divide(mono_s)
        names = {gauge: name for name, meter in self._meters.items() for gauge in meter.gauges.values()}
        limits = []
        for car in self._cars.values():
            consumer = car.consumer
            lost = next((m.circuit.name for m in self._above(car.account.vehicle) if m.problem), "")
            held_by = names.get(consumer.held_by, "") if consumer.held_by else ""
            if not car.is_silent and (news := (consumer.amps, lost or held_by, bool(lost))) != car.told:
                car.told = news
                self._serial += 1
                stamp = Stamp(self._ledger.epoch, self._serial)
                limits.append((car.account.vehicle, LiveLimit(car.account.installation, stamp, car.draw.sent_s, *news)))
        return limits

    def due_s(self) -> float:
        return min((meter.good_until_s for meter in self._meters.values()), default=math.inf)

    def building_w(self) -> list[int]:
        """By slot: what the site is expected to draw without its chargers. Empty unless its own supply has a meter."""
        return self._room.net_w.round().astype(int).tolist() if self._meters else []

    def surplus_w(self) -> tuple[float, ...]:
        """By slot: what it is expected to export if no car charges."""
        if not (self._exports and self._meters):
            return ()
        return tuple((np.maximum(0, -self._room.net_w) // 100 * 100).tolist())

    def take_solar_shares(self) -> list[SolarShare]:
        shares = self._solar_shares
        self._solar_shares = []
        return shares

    @property
    def _exports(self) -> bool:
        return self._export_price is not None

    def _above(self, vehicle: str) -> list[MeteredCircuit]:
        circuits = self._ledger.circuits
        return [self._meters[name] for name in circuits.loadings.meters_above(vehicle)] if circuits else []

    def _count(self, car: MeteredCar) -> None:
        vehicle = car.account.vehicle
        car.count(self._above(vehicle), self._wiring.chargers.get(vehicle, _NOWHERE), self._ledger.now.mono_s)

    def _count_all(self) -> None:
        self._is_due = True
        for car in self._cars.values():
            self._count(car)

    def _follow_silences(self, mono_s: float) -> None:
        for meter in self._meters.values():
            meter.check_age(mono_s)
        if (lost := frozenset(name for name, meter in self._meters.items() if meter.problem)) != self._lost:
            self._lost = lost
            self._count_all()
        for key, car in list(self._cars.items()):
            if mono_s >= car.silent_s and not car.is_silent:
                car.fall_silent()
                self._is_due = True
                self._count(car)
            elif mono_s >= car.silent_s + _FORGET_S:
                del self._cars[key]

    def _divide(self, mono_s: float) -> None:
        cars = list(self._cars.values())
        for car in cars:
            is_blind = any(meter.problem for meter in self._above(car.account.vehicle))
            car.follow_grant(self._ledger, is_blind)
            if (is_blind or car.is_silent) and car.consumer.amps > car.consumer.wanted_amps:
                car.consumer.note_gap(mono_s)
        if self._sun_is_due and (self._exports or any(car.sun.amps for car in cars)):
            self._sun_is_due = False
            if not self._exports or any(not self._meters[name].circuit.parent for name in self._lost):
                self._surplus.on_surplus(None, mono_s)
            self._surplus.share([car.sun for car in sorted(cars, key=lambda car: car.consumer.slack_h)], mono_s)
            for car in cars:
                car.consumer.wanted_amps = max(car.sun.base_amps, car.sun.amps)
        self._probed = {name: each for name, each in self._probed.items() if name in self._meters}
        for name, meter in self._meters.items():
            if not meter.wants_probe:
                self._probed.pop(name, None)
            elif name not in self._probed and (chosen := self._to_probe(name)):
                self._probed[name] = chosen, chosen.draw.amps - PROBE_AMPS
        for car, amps in self._probed.values():
            car.consumer.wanted_amps = min(car.consumer.wanted_amps, amps)
        live_limits.divide([car.consumer for car in cars], mono_s)

    def _to_probe(self, name: str) -> MeteredCar | None:
        meter = self._meters[name]
        for car in self._cars.values():
            has_room = car.draw.amps >= car.consumer.least_amps + PROBE_AMPS and not car.draw.estimated
            if has_room and not meter.problem and car.is_measured_on(meter, meter.lines_to_probe):
                return car
        return None

    def _follow_surplus(self, export_price: float) -> None:
        now = self._ledger.now
        tops = [meter for meter in self._meters.values() if not meter.circuit.parent]
        buildings_w = [meter.gauges[POWER].building for meter in tops]
        surplus_w = None if None in buildings_w else -sum(watts or 0.0 for watts in buildings_w)
        self._sun_is_due |= self._surplus.on_surplus(surplus_w, now.mono_s)
        unreported_w = sum(meter.unreported.get(POWER, 0.0) for meter in tops)
        drawn_w = sum(meter.gauges[POWER].drawn for meter in tops) + unreported_w
        spare_w = 0.0 if surplus_w is None else surplus_w + unreported_w
        self._solar_shares += self._solar_account.add(drawn_w, spare_w, export_price, now.utc_s)

    def _solar_now_w(self) -> float:
        utc_s = self._ledger.now.utc_s
        return max(0.0, 1000 * self._solar.lowest(utc_s, utc_s + 1, 0.0)) if self._solar.spans else 0.0

    def _count_unreported(self) -> None:
        """Their power is booked, so the forecast must not count it a second time."""
        for meter in self._meters.values():
            meter.unreported = dict.fromkeys(meter.gauges, 0.0)
        for vehicle, status in self._statuses.items():
            account = self._ledger.accounts.get((vehicle, status.installation))
            car = self._cars.get((vehicle, status.installation))
            if status.power_w and account and account.online and not account.silence and (not car or car.is_silent):
                connection = self._wiring.chargers.get(vehicle, _NOWHERE)
                lines = connection.lines_of(())
                amps = status.power_w / USUAL_VOLTS / (1 if connection.between_lines else len(lines))
                for meter in self._above(vehicle):
                    meter.unreported[POWER] += status.power_w
                    for line in set(lines).intersection(meter.lines):
                        meter.unreported[line] += amps

    def _keep_history(self) -> None:
        self._save_s = self._ledger.now.mono_s + _SAVE_S
        loads: list[LearntLoad] = [
            forecast.learnt(name, what)
            for name, meter in self._meters.items()
            for what, forecast in meter.forecasts.items()
        ]
        if loads:
            self.history = BuildingHistory(tuple(loads))


def _is_moved(vehicle: str, old: Wiring, new: Wiring) -> bool:
    return old.chargers.get(vehicle) != new.chargers.get(vehicle)
