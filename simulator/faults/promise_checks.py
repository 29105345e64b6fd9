"""Checks the promises against what the simulated chargers draw."""

import math
from collections.abc import Callable

from agent.protocol.live_limit import LiveSnapshot
from agent.settings import CLOCK_SKEW_S
from aggregator.ledger.account_states import ONLINE
from aggregator.snapshot import FleetSnapshot
from firmware_bridge.charger import MIN_AMPS
from simulator.faults.agent_node import MAX_W, NEED_KWH, AgentNode
from simulator.faults.aggregator_node import GRID, AggregatorNode
from simulator.faults.line_checks import LineChecker, check_booked
from simulator.faults.memory_charger import WATCHDOG_S
from simulator.faults.network import Network
from simulator.faults.world import START_S, BreachError, World
from valleyfill.model.tables import Span
from valleyfill.protocol import topics
from valleyfill.protocol.messages import Stamp

_NOISE_W = 1.0
_NOISE_KWH = 0.15
_BACK_IN_HAND_S = 7.0  # after a charger was cut off: the next try, and the car's reaction
_SETTLED_S = 70.0  # since a vehicle last met a fault or a new grant


class PromiseChecker:
    """Raises BreachError when one of the four promises of docs/failures.md is broken."""

    def __init__(
        self, world: World, aggregator: AggregatorNode, vehicles: list[AgentNode], lines: LineChecker | None
    ) -> None:
        self._lines = lines
        self._world = world
        self._aggregator = aggregator
        self._vehicles = vehicles
        self._cap_w = 1000 * (aggregator.config.cap_kw or 0.0)
        self._past_caps: list[tuple[float, float]] = []  # until when, and watts
        self._stamps: dict[str, Stamp] = {}
        self._replaced_s: dict[tuple[str, Stamp], float] = {}
        self._unheard_until_s: dict[AgentNode, float] = {}
        self._lost = False
        self._epoch = 0
        self._dips_s: dict[Span, float] = {}  # when the ledger had made its recalls for each
        self._dimming: Span | None = None  # it is among the dips for as long as it must last
        self.must_dim: Callable[[], bool] = lambda: False
        aggregator.on_decided = self._on_decided

    def on_ledger_lost(self) -> None:
        self._lost = True
        for installation, stamp in self._stamps.items():
            self._replaced_s.setdefault((installation, stamp), self._world.time_s)

    def check_cap(self) -> None:
        """Promise 1, after every step.

        A vehicle that has yet to follow a recall goes by an earlier cap. So for each time, those whose grant was still
        the ledger's latest then must together fit under the highest cap since.
        """
        if self._lines:
            self._check_lines(self._lines)
        self._check_dips()
        if self._world.draw_w <= self._cap_w + _NOISE_W:
            return
        drawing = [
            (self._basis_s(v), v.draw_w)
            for v in self._vehicles
            if v.draw_w and not (self._is_excused(v) or v.is_returning)
        ]
        total_w = 0.0
        allowed_w = self._cap_w
        for basis_s, draw_w in sorted(drawing, reverse=True):
            total_w += draw_w
            cap_w = max([self._cap_w, *(watts for until_s, watts in self._past_caps if until_s >= basis_s)])
            allowed_w = cap_w + MAX_W * sum(until_s >= basis_s for until_s in self._unheard_until_s.values())
            if total_w > allowed_w + _NOISE_W:
                raise BreachError(f"promise 1: the chargers draw {total_w:.0f} W where {allowed_w:.0f} W is allowed")
        aggregator = self._aggregator
        if aggregator.fleet and not (aggregator.has_lost_track or aggregator.machine.frozen):
            fleet = aggregator.fleet.snapshot()
            shown_w = fleet.booked_w[0]
            up_to_date = fleet.now == aggregator.machine.now() and not fleet.awaits_clock
            if total_w > max(shown_w, self._cap_w) + _NOISE_W and up_to_date:
                raise BreachError(f"promise 1: {total_w:.0f} W is over the cap, and the operator sees {shown_w} W")

    def check_risk_shown(self) -> None:
        """A charger that passes a dip by itself, on the reserve that it has booked, is named to the operator."""
        aggregator = self._aggregator
        if not aggregator.fleet or aggregator.has_lost_track or not (dips := self._dips_under_way()):
            return
        fleet = aggregator.fleet.snapshot()
        if not any(dip.start_s <= fleet.utc_s < dip.end_s for dip in dips):
            return
        held = {car.installation for car in fleet.cars if any(not each.from_slot for each in car.held_failsafes)}
        named = dict(fleet.at_risk.vehicles)
        for vehicle in self._vehicles:
            over = vehicle.wallbox.on_its_own and vehicle.draw_w > fleet.caps_w[0] + _NOISE_W
            booked = vehicle.basis[0] in held and not self._is_excused(vehicle)
            if over and booked and vehicle.name not in named:
                raise BreachError(f"promise 1: {vehicle.name} passes a dip, and the operator was not shown the risk")

    def check_cars(self, leave_s: float) -> None:
        """Promises 2 and 4, for each agent that runs, knows the time and reaches its charger."""
        for vehicle in self._vehicles:
            agent = vehicle.snapshot()
            machine = vehicle.machine
            self._note_if_heard(vehicle)
            if not agent or machine.frozen or vehicle.wallbox.cut_off or not agent.time_trusted:
                vehicle.disturbed_s = self._world.time_s
                continue
            if self._world.time_s - vehicle.disturbed_s < _SETTLED_S or not vehicle.wallbox.outlet.car:
                continue
            if agent.protocol.stamp != vehicle.basis[1]:
                continue  # a grant so new that no poll has shown it yet
            utc_s = agent.utc_s
            lacking_kwh = NEED_KWH - vehicle.soc_kwh
            power = agent.protocol.drawable
            slot = GRID.slot_at(utc_s)
            end_s = START_S + leave_s
            if lacking_kwh < _NOISE_KWH or not 0 < end_s - utc_s < (GRID.slots - 1) * GRID.slot_s:
                continue
            seconds = {s: min(end_s, (s + 1) * GRID.slot_s) - max(utc_s, s * GRID.slot_s) for s in power}
            booked_kwh = sum(watts * max(0.0, seconds[s]) for s, watts in power.items()) / 3.6e6
            if lacking_kwh - booked_kwh > agent.shortfall_kwh + 2 * _NOISE_KWH + MAX_W * _SETTLED_S / 3.6e6:
                raise BreachError(f"promise 2: {vehicle.name} will be short, and its driver is not told")
            watchdog_s = max(WATCHDOG_S, vehicle.wallbox.info.watchdog_s)
            mid_slot = 20 < utc_s % GRID.slot_s < GRID.slot_s - watchdog_s - 15
            if mid_slot and power.get(slot) and not (vehicle.draw_w or agent.contested or _waits(vehicle, agent.live)):
                raise BreachError(f"promise 4: {vehicle.name} does not draw what it has booked")

    def check_presences(self, network: Network) -> None:
        """The aggregator counts on a recall only from vehicles in reach, and offers room only to those."""
        aggregator = self._aggregator
        if not (aggregator.fleet and aggregator.client.has_all_retained and aggregator.has_read_all):
            return
        fleet = aggregator.fleet.snapshot()
        if fleet.listening:
            return
        offline = {(car.vehicle, car.installation) for car in fleet.cars if car.state not in ONLINE}
        for vehicle in self._vehicles:
            if vehicle.client.connected and (agent := vehicle.snapshot()):
                said = agent.presence(online=True)
                if (vehicle.name, agent.protocol.installation) in offline and network.retained.get(said.topic) == said:
                    raise BreachError(f"promise 1: {vehicle.name} is connected, and counts as out of reach")

    def check_served(self) -> None:
        for vehicle in self._vehicles:
            if not vehicle.scrapped and (lacking_kwh := NEED_KWH - vehicle.soc_kwh) > _NOISE_KWH:
                raise BreachError(f"promise 2: {vehicle.name} leaves {lacking_kwh:.2f} kWh short, with room to spare")

    def check_nothing_booked(self, standing_w: int) -> None:
        """All cars have left for good, so only the standing fallbacks may remain."""
        assert self._aggregator.fleet
        if (most_w := max(self._aggregator.fleet.snapshot().taken_w)) > standing_w:
            raise BreachError(f"{most_w - standing_w} W stays booked for nobody")

    def _check_lines(self, lines: LineChecker) -> None:
        for vehicle in self._vehicles:
            vehicle.follow_phases()
        draws = {vehicle: draw for vehicle in self._vehicles if (draw := vehicle.may_draw())}
        lines.check(draws, self._basis_s, self._is_excused, self._unheard_until_s)
        if not self._aggregator.has_lost_track:
            for vehicle, draw in draws.items():
                if not self._is_excused(vehicle):
                    check_booked(vehicle.name, draw, self._aggregator.disk[1].values())

    def _check_dips(self) -> None:
        """Live agents obey a dip, whatever their reserves, once they follow a grant that the ledger has kept for it."""
        if self._dimming and not self.must_dim():
            del self._dips_s[self._dimming]
            self._dimming = None
        if self._aggregator.has_lost_track:
            return
        for dip in self._dips_under_way():
            if self._world.draw_w <= 1000 * dip.value + _NOISE_W:
                continue
            total_w = sum(
                vehicle.draw_w
                for vehicle in self._vehicles
                if vehicle.followed_s >= dip.start_s
                and not (vehicle.wallbox.on_its_own or vehicle.wallbox.turned_up or vehicle.is_returning)
                and self._replaced_s.get(vehicle.basis, math.inf) > self._dips_s[dip]
            )
            if total_w > 1000 * dip.value + _NOISE_W:
                raise BreachError(f"promise 1: live agents draw {total_w:.0f} W in a dip to {1000 * dip.value:.0f} W")

    def _dips_under_way(self) -> list[Span]:
        utc_s = START_S + self._world.time_s
        return [dip for dip in self._dips_s if dip.start_s <= utc_s < dip.end_s - CLOCK_SKEW_S]

    def _basis_s(self, vehicle: AgentNode) -> float:
        """Until when the ledger stood by what this charger gives. A failsafe reserve is not recalled with the grant."""
        if vehicle.basis_failsafe.watts:
            return 0.0
        return self._replaced_s.get(vehicle.basis, math.inf if vehicle.basis[1].epoch else 0.0)

    def _is_excused(self, vehicle: AgentNode) -> bool:
        """A charger that a second controller turned up, a trusted one left alone, or one with no reserve booked yet."""
        if vehicle.wallbox.turned_up:
            return True
        if vehicle.name in self._aggregator.config.trusted:
            wallbox = vehicle.wallbox
            is_out_of_reach = (
                self._world.time_s - vehicle.cut_off_s <= _BACK_IN_HAND_S
                and wallbox.outlet.amps <= wallbox.info.failsafe_amps
            )
            return wallbox.on_its_own or is_out_of_reach or not wallbox.info.watchdog_s
        return vehicle.wallbox.on_its_own and not (
            vehicle.basis_failsafe.watts and not vehicle.basis_failsafe.from_slot
        )

    def _on_decided(self, fleet: FleetSnapshot) -> None:
        time_s = self._world.time_s
        for account in fleet.cars:
            if (before := self._stamps.get(account.installation)) is not account.stamp:
                self._stamps[account.installation] = account.stamp
                if before and before != account.stamp:
                    self._replaced_s.setdefault((account.installation, before), time_s)
        cap_w = 1000 * (fleet.config.cap_kw or 0.0)
        mute = fleet.listening or fleet.shedding or (self._aggregator.machine.disk_full and not fleet.recalls_only)
        if cap_w > self._cap_w or (cap_w < self._cap_w and not mute):
            self._past_caps.append((time_s, self._cap_w))
            self._cap_w = cap_w
        if self._lines:
            self._lines.on_decided(fleet.config.wiring, has_recalled=not mute)
        if not mute:
            for dip in fleet.config.cap.within(fleet.utc_s, GRID.end_s(fleet.utc_s)):
                self._dips_s.setdefault(dip, time_s)
            if self.must_dim() and not self._dimming and self._aggregator.has_read_all:
                self._dimming = Span(START_S + time_s, math.inf, fleet.config.dimming_kw or 0.0)
                self._dips_s[self._dimming] = time_s
        if self._lost and not fleet.listening:
            self._lost = self._aggregator.machine.disk_full
            self._epoch = fleet.epoch
            # An aggregator that goes ahead with no subscription to the statuses has only itself to blame.
            if (
                topics.vehicle("+", "status") in self._aggregator.client.granted
                or not self._aggregator.client.connected
            ):
                self._unheard_until_s |= {v: math.inf for v in self._vehicles if not self._is_heard(v, fleet)}

    def _is_heard(self, vehicle: AgentNode, fleet: FleetSnapshot) -> bool:
        """The broker gave the new ledger this vehicle's latest holdings, and both go by the same time."""
        status = next((car.heard for car in fleet.cars if car.vehicle == vehicle.name), None)
        agent = vehicle.snapshot()
        disk = vehicle.disk
        if not (status and agent and disk) or vehicle.client.in_flight:
            return False
        same_time = abs(agent.utc_s - fleet.utc_s) < 2
        grants = {
            vehicle.basis,
            (disk.installation, disk.stamp),
            (agent.protocol.installation, agent.protocol.stamp),
        }
        return same_time and grants == {(status.installation, status.holdings.stamp)}

    def _note_if_heard(self, vehicle: AgentNode) -> None:
        if self._unheard_until_s.get(vehicle) == math.inf and vehicle.disk and not self._lost:
            saved = self._aggregator.disk[1].get((vehicle.name, vehicle.basis[0]))
            if saved and saved.stamp == vehicle.disk.stamp == vehicle.basis[1] and saved.stamp.epoch >= self._epoch:
                self._unheard_until_s[vehicle] = self._world.time_s


def _waits(vehicle: AgentNode, live: LiveSnapshot | None) -> bool:
    """Under a site meter, promise 4 holds only within the live limit, or else the safe share. Either may be new."""
    if live is None:
        return False
    most_amps = live.safe_amps if live.amps is None else live.amps
    return live.meter_lost or most_amps < MIN_AMPS or vehicle.wallbox.outlet.pilot_amps > 0
