"""Checks the promises of a site meter against true currents. It shares no sums and no constants with the aggregator."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from aggregator.wiring.circuits import LINES
from simulator.faults.agent_node import AgentNode
from simulator.faults.aggregator_node import AggregatorNode
from simulator.faults.building import BuildingSite
from simulator.faults.line_checks import directions
from simulator.faults.memory_charger import WATCHDOG_S
from simulator.faults.memory_meter import LINE_FROZEN, NOISE_AMPS, MemoryMeter
from simulator.faults.network import Network
from simulator.faults.world import BreachError, World

_STEP_MET_S = 10.0
_LAPSES_S = 6.01
_REACTION_S = 5.0
_CHARGER_RETRY_S = 2.01
_FOLLOWED_S = 30.0  # of quiet, in which all vehicles follow an edit or become known to a new ledger
_HUNTING_S = 300.0
_MOST_STARTS = 6  # in that time, and one more for each fault of the vehicle, its link or the aggregator

_NEVER_MOVED = "a meter froze before it had been seen to move"
_NOT_FOLLOWED = "an edit or a lost ledger that vehicles had yet to follow"
_TURNED_UP = "a second controller turned a charger up"
_NO_RESERVE = "a charger started by itself with no reserve booked"
_LEFT_OVER = "a failsafe current no longer fitted in safe_amps"
_BUILDING_ALONE = "a line stayed over with every car that could be reached stopped"


@dataclass(slots=True)
class _Watched:
    """What has lately happened to one vehicle."""

    amps: float = 0.0
    phases: int = 0
    is_steered: bool = False  # nothing keeps a live limit from reaching its charger
    unsteered_s: float = 0.0  # when something last did
    linked_s: float = -math.inf
    free_until_s: dict[str, float] = field(default_factory=dict)  # by circuit: it may be above its safe share
    starts_s: deque[float] = field(default_factory=deque)
    faults_s: deque[float] = field(default_factory=deque)


class MeterChecker:
    """Raises BreachError. Call `check` after every step."""

    def __init__(
        self,
        world: World,
        site: BuildingSite,
        network: Network,
        aggregator: AggregatorNode,
        vehicles: Sequence[AgentNode],
    ) -> None:
        self._world = world
        self._site = site
        self._network = network
        self._aggregator = aggregator
        self._vehicles = vehicles
        self._watched: dict[AgentNode, _Watched] = defaultdict(_Watched)
        self._wiring = site.wiring
        self._step_s = dict.fromkeys(site.building_amps, 0.0)  # by circuit and line: the last step up, or fault
        self._undrawn_s: dict[tuple[str, str], float] = {}  # when a frozen line last had no car that is steered
        self._allowed_amps = {name: self._safe_amps(name) for name in site.with_building}  # until all have followed
        self._most_allowed_amps = dict(self._allowed_amps)  # so far
        self._unquiet_s = 0.0
        self._excepted: set[tuple[str, float]] = set()

    def on_step_up(self, circuit: str, line: str) -> None:
        for name in self._site.with_building:
            if self._site.feeds(name, circuit):
                self._step_s[name, line] = self._world.time_s

    def on_ledger_lost(self) -> None:
        self._allowed_amps = dict.fromkeys(self._allowed_amps, math.inf)

    def check(self, meters: Sequence[MemoryMeter]) -> None:
        time_s = self._world.time_s
        aggregator = self._aggregator
        is_heard = aggregator.client.connected and not aggregator.machine.frozen
        works = is_heard and aggregator.client.is_subscribed and not self._network.fault_share
        if aggregator.config.wiring is not self._wiring:
            self._wiring = aggregator.config.wiring
            works = False
        risen = [vehicle for vehicle in self._vehicles if self._follow(vehicle, is_heard, works)]
        if not works or aggregator.machine.disk_full or not aggregator.machine.synchronised:
            self._unquiet_s = time_s
        for meter in meters:
            name = meter.circuit
            safe_amps = self._safe_amps(name)
            is_followed = time_s - self._unquiet_s >= _FOLLOWED_S
            self._allowed_amps[name] = safe_amps if is_followed else max(safe_amps, self._allowed_amps[name])
            self._most_allowed_amps[name] = max(self._most_allowed_amps[name], self._allowed_amps[name])
            if not (works and meter.works and safe_amps < math.inf):
                self._step_s.update({(name, line): time_s for line in LINES})
            behind = [vehicle for vehicle in self._vehicles if name in self._site.fed_by[vehicle.name]]
            self._check_fuse(name, behind, risen)
            self._check_safe_amps(meter, behind)

    def _safe_amps(self, name: str) -> float:
        circuit = self._wiring.circuits.get(name)
        return math.inf if circuit is None or circuit.safe_amps is None else circuit.safe_amps

    def _follow(self, vehicle: AgentNode, is_heard: bool, works: bool) -> bool:
        """True if its current has just risen under a live limit. Any other rise is like a step of the building."""
        time_s = self._world.time_s
        watched = self._watched[vehicle]
        wallbox = vehicle.wallbox
        if is_heard and vehicle.client.connected:
            watched.linked_s = time_s
        is_in_reach = works and vehicle.client.is_subscribed and self._is_in_control(vehicle)
        if not is_in_reach or vehicle.machine.disk_full or not vehicle.machine.synchronised:
            self._unquiet_s = time_s
        is_steered = is_in_reach and vehicle.is_under_a_meter and not (wallbox.turned_up or wallbox.on_its_own)
        if watched.is_steered and not is_steered:
            watched.faults_s.append(time_s)
        watched.is_steered = is_steered
        if not is_steered:
            watched.unsteered_s = time_s
        outlet = wallbox.outlet
        phases = outlet.car.phases if outlet.car else 0
        has_risen = outlet.amps > watched.amps
        is_other_car = phases != watched.phases
        if is_other_car:
            watched.faults_s.append(time_s)
        if has_risen and not watched.amps:
            self._count_start(vehicle, watched)
        watched.amps = outlet.amps
        watched.phases = phases
        is_lately_unsteered = time_s - watched.unsteered_s < _STEP_MET_S
        if (has_risen and (is_lately_unsteered or vehicle.is_returning)) or (is_other_car and outlet.amps):
            for name in self._site.fed_by[vehicle.name].intersection(self._site.with_building):
                self._step_s.update({(name, line): time_s for line in self._lines_of(vehicle)})
        return has_risen

    def _is_in_control(self, vehicle: AgentNode) -> bool:
        has_charger = self._world.time_s - vehicle.cut_off_s > _CHARGER_RETRY_S
        return vehicle.agent is not None and not vehicle.machine.frozen and has_charger

    def _lines_of(self, vehicle: AgentNode) -> list[str]:
        outlet = vehicle.wallbox.outlet
        phases = outlet.car.phases if outlet.car and outlet.amps else 0
        return [line for line, _ in directions(self._site.hookups[vehicle.name], phases)]

    def _count_start(self, vehicle: AgentNode, watched: _Watched) -> None:
        time_s = self._world.time_s
        if vehicle.is_under_a_meter and watched.is_steered:
            watched.starts_s.append(time_s)
        for times_s in (watched.starts_s, watched.faults_s):
            while times_s and times_s[0] < time_s - _HUNTING_S:
                times_s.popleft()
        if len(watched.starts_s) > _MOST_STARTS + len(watched.faults_s):
            raise BreachError(f"{vehicle.name} hunts: it has started {len(watched.starts_s)} times in five minutes")

    def _check_fuse(self, name: str, behind: list[AgentNode], risen: list[AgentNode]) -> None:
        """Ten seconds after a step, a line is over only if every car on it that can be steered has stopped."""
        time_s = self._world.time_s
        if all(time_s - self._step_s[name, line] <= _STEP_MET_S for line in LINES):
            return
        fuse_amps = self._wiring.circuits[name].amps or math.inf
        for line, current in self._site.currents(name, behind).items():
            step_s = self._step_s[name, line]
            if abs(current) <= fuse_amps + 2 * NOISE_AMPS or time_s - step_s <= _STEP_MET_S:
                continue
            for vehicle in sorted(behind, key=lambda each: each not in risen):
                if time_s - self._watched[vehicle].unsteered_s > _STEP_MET_S and line in self._lines_of(vehicle):
                    cause = f"as {vehicle.name} rises" if vehicle in risen else f"{time_s - step_s:.1f} s after a step"
                    carries = f"{name} carries {abs(current):.2f} A on {line}"
                    raise BreachError(f"promise 1: {carries} {cause}, and its fuse is of {fuse_amps:g} A")
            self._except(_BUILDING_ALONE, step_s)

    def _check_safe_amps(self, meter: MemoryMeter, behind: list[AgentNode]) -> None:
        """The chargers that can have no live limit by now, or would not stop in time, fit in `safe_amps` together."""
        name = meter.circuit
        safe_amps = self._safe_amps(name)
        good_until_s = meter.good_until_s
        if meter.frozen_s < math.inf:
            good_until_s = max(good_until_s, self._believed_until_s(meter, behind))
        alone = [
            each for each in behind if self._is_alone(each, name, good_until_s) and not self._is_excused(each, name)
        ]
        if not alone:
            return
        for line, current in self._site.chargers(name, alone).items():
            if abs(current) > self._allowed_amps[name] + 0.01:
                draw = f"with no live limit, chargers draw {abs(current):.2f} A on {line} of {name}"
                raise BreachError(f"promise 1: {draw}, whose safe_amps is {self._allowed_amps[name]:g}")
            if abs(current) > safe_amps + 0.01:
                self._except(_NOT_FOLLOWED, self._allowed_amps[name])
        if self._allowed_amps[name] < math.inf:
            for vehicle in alone:
                self._check_share_is_held(vehicle)

    def _is_excused(self, vehicle: AgentNode, name: str) -> bool:
        wallbox = vehicle.wallbox
        reserve = vehicle.basis_failsafe
        if wallbox.turned_up:
            self._except(_TURNED_UP, id(vehicle))
        elif wallbox.on_its_own and not (reserve.watts and not reserve.from_slot):
            self._except(_NO_RESERVE, id(vehicle))
        elif wallbox.on_its_own and self._have_reserves_been_left_over(name):
            self._except(_LEFT_OVER, id(vehicle))
        else:
            return False
        return True

    def _have_reserves_been_left_over(self, name: str) -> bool:
        """Whether the failsafe currents of the cars that are there pass a `safe_amps` that used to allow more."""
        amps = dict.fromkeys(LINES, 0.0)
        for vehicle in self._vehicles:
            if vehicle.basis_failsafe.watts and name in self._site.fed_by[vehicle.name]:
                for line in self._site.hookups[vehicle.name].lines:
                    amps[line] += vehicle.wallbox.info.failsafe_amps
        return self._safe_amps(name) < min(max(amps.values()), self._most_allowed_amps[name])

    def _believed_until_s(self, meter: MemoryMeter, behind: list[AgentNode]) -> float:
        """One frozen line can be found only by a car that draws on it, and is heard."""
        time_s = self._world.time_s
        if meter.found_frozen_within_s == math.inf:
            self._except(_NEVER_MOVED, meter.frozen_s)
        if meter.fault != LINE_FROZEN:
            return -math.inf
        key = meter.circuit, meter.line
        if not any(self._watched[each].is_steered and meter.line in self._lines_of(each) for each in behind):
            self._undrawn_s[key] = time_s
        return min(time_s, self._undrawn_s.get(key, 0.0) + meter.found_frozen_within_s)

    def _is_alone(self, vehicle: AgentNode, name: str, good_until_s: float) -> bool:
        time_s = self._world.time_s
        watched = self._watched[vehicle]
        if not 0 < vehicle.wallbox.info.watchdog_s <= WATCHDOG_S:
            return vehicle.wallbox.outlet.amps > 0
        if self._is_in_control(vehicle) or vehicle.wallbox.heard_s == time_s:
            has_no_meter = self._safe_amps(name) == math.inf
            if has_no_meter or time_s <= min(watched.linked_s, good_until_s) + _LAPSES_S:
                watched.free_until_s[name] = time_s + WATCHDOG_S + _REACTION_S
            elif self._is_in_control(vehicle):
                watched.free_until_s[name] = min(watched.free_until_s.get(name, 0.0), time_s + _REACTION_S)
        return time_s > watched.free_until_s.get(name, 0.0) and vehicle.wallbox.outlet.amps > 0

    def _check_share_is_held(self, vehicle: AgentNode) -> None:
        """The ledger's disk holds the share that a charger goes by. This needs no line to be full."""
        outlet = vehicle.wallbox.outlet
        amps = min(outlet.amps, outlet.pilot_amps)
        held_amps = 0.0
        for entry in self._aggregator.disk[1].values():
            if entry.vehicle == vehicle.name:
                if not (entry.phases and entry.phases.obeys_live_limit):
                    return  # all its power is counted
                reserve_w = max((each.watts for each in entry.held_failsafes), default=0)
                held_amps = max(held_amps, entry.held_safe_amps, reserve_w / entry.phases.wired_w_per_amp)
        if amps > held_amps + 0.01 and self._is_in_control(vehicle):
            raise BreachError(f"promise 1: {vehicle.name} draws {amps:g} A on a safe share of {held_amps:g} A")

    def _except(self, name: str, case: float) -> None:
        if (name, case) not in self._excepted:
            self._excepted.add((name, case))
            self._world.exceptions[name] += 1
