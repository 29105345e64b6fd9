"""One run: a fleet under a tight cap, a storm of faults, and then a calm in which every car must be served."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from aggregator.operator.caps_and_prices import Configured
from aggregator.stored import Stored
from aggregator.wiring.circuits import Wiring
from firmware_bridge.charger import MIN_AMPS, ChargerInfo
from simulator.faults.agent_node import CAPACITY_KWH, MAX_W, NEED_KWH, AgentNode
from simulator.faults.aggregator_node import GRID, AggregatorNode, Disk
from simulator.faults.line_checks import LineChecker
from simulator.faults.memory_charger import FAILSAFE, MAX_AMPS, NO_WATCHDOG, PHASES, STOPS, Build
from simulator.faults.network import Network
from simulator.faults.promise_checks import PromiseChecker
from simulator.faults.random_site import RandomSite
from simulator.faults.world import START_S, World
from valleyfill.model.tables import Span

_AFTER_S = 120.0
_FALLBACK_W = 4140
_AUDIT_S = 20.0
_GIVES_WAY_S = 1200.0
_LONG_S = 20.0  # the scale of a fault that is to outlast a poll
_Node = AgentNode | AggregatorNode


class FaultRun:
    """The fleet and the faults of one seed."""

    _storm_s = 1800.0
    _leave_s = 4200.0
    _serving_h = 0.35  # of the 0.6 that are left, since slots are whole and no current is below 6 A
    _most_aimed = 5  # faults at each change of a grant's phases
    _sizes: tuple[int, ...] = (2, 2, 3, 3, 3, 4, 4, 5, 6, 8) * 4 + (20, 50)
    _mixed_boxes: tuple[ChargerInfo, ...] = (STOPS, STOPS, FAILSAFE, NO_WATCHDOG)
    _paces_on_circuits_s: tuple[float, ...] = (1.5, 5, 15, 15, 40, 40, 100)

    def __init__(self, seed: int, with_circuits: bool = False) -> None:
        world = World(seed)
        dice = world.dice
        self.world = world
        self._dice = dice
        self._network = Network(world, dice.choice((0.2, 0.4, 0.6, 0.8)))
        count = dice.choice(self._sizes)
        mixed = dice.random() < 0.4
        boxes = [dice.choice(self._mixed_boxes) if mixed else STOPS for _ in range(count)]
        names = [f"car-{n}" for n in range(count)]
        reserves = {
            name: box is not STOPS or (mixed and name == names[0]) for name, box in zip(names, boxes, strict=True)
        }
        site = self._build_site(reserves, dict(zip(names, boxes, strict=True))) if with_circuits else None
        self._site = site
        self.vehicles = [
            AgentNode(world, self._network, name, box, site.hookups[name].build if site else Build(), self._leave_s)
            for name, box in zip(names, boxes, strict=True)
        ]
        trusted = frozenset(v.name for v in self.vehicles if v.wallbox.info is FAILSAFE and dice.random() < 0.3)
        first = self.vehicles[0]
        fallback_w = int(MIN_AMPS * first.wallbox.build.w_per_amp)
        self._fallbacks_w = {first.name: fallback_w} if mixed and first.name not in trusted else {}
        failsafes_w = _FALLBACK_W * (len(self._fallbacks_w) + count - boxes.count(STOPS))
        self._cap_kw = (max(MAX_W, 0.5 * count * MAX_W) + failsafes_w // 2) // 100 / 10
        config = Configured(cap_kw=self._cap_kw, trusted=trusted)
        if site:
            config = replace(config, wiring=site.wiring, hard_limit_kw=self._cap_kw)
            for vehicle in self.vehicles:
                self._take_other_car(vehicle)
                vehicle.on_other_phases = self._aim_at
        self.aggregator = AggregatorNode(world, self._network, config, self._fallbacks_w)
        lines = LineChecker(world, site) if site else None
        self._checker = PromiseChecker(world, self.aggregator, self.vehicles, lines)
        if dice.random() < 0.5:  # after every car has left, so it must stop none of them
            self.aggregator.add_dip(Span(START_S + self._leave_s + 300, START_S + self._leave_s + 600, 0.0))
        self._backup: Disk = Stored(), {}
        self._target: AgentNode | None = None
        self._most_vehicles = min(count + 2, max(count, 50))
        # Each run leaves some kinds out, so that the others go deep and no exception hides a breach.
        kept = dice.choice((0.3, 0.6)) if site else 0.6
        self._faults = [fault for fault in self._menu(count) if dice.random() < kept] or self._menu(count)
        # Between the faults of one vehicle. A car needs two quiet minutes to show its phases.
        self._pace_s = dice.choice(self._paces_on_circuits_s if site else (0.5, 1.5, 5, 15))
        self._lasts_s = min(self._pace_s, 5) if site else self._pace_s
        self._gap_s = self._pace_s / count

    def run(self) -> None:
        """Raises BreachError."""
        self._storm()
        self._serve()

    def _build_site(self, reserves: dict[str, bool], boxes: dict[str, ChargerInfo]) -> RandomSite:
        return RandomSite(self._dice, reserves)

    def _check(self) -> None:
        self._checker.check_cap()

    def _storm(self) -> None:
        world = self.world
        self.aggregator.start()
        for vehicle in self.vehicles:
            vehicle.start()
            vehicle.tell_soc()
        world.after(20, self._strike)
        world.after(20, self._audit)
        world.run_until(self._storm_s, self._check)

    def _serve(self) -> None:
        world = self.world
        checker = self._checker
        self._calm()
        world.run_until(self._storm_s + 240, self._check)  # the last late message has arrived
        self._release_the_replaced()
        world.run_until(self._leave_s, self._check)
        checker.check_served()
        for vehicle in self.vehicles:
            vehicle.plug(False)
        world.run_until(self._leave_s + _AFTER_S, self._check)
        checker.check_nothing_booked(sum(self._fallbacks_w.values()))

    def _menu(self, count: int) -> list[tuple[str, float, Callable[[], bool]]]:
        """Each fault with its weight. It returns False if there was nothing for it to break."""

        def any_car(fault: Callable[[AgentNode], bool]) -> Callable[[], bool]:
            def strike() -> bool:
                vehicle = self._target or self._dice.choice(self.vehicles)
                vehicle.disturbed_s = self.world.time_s
                return fault(vehicle)

            return strike

        both = {
            "crashed": (3, self._crash),
            "rebooted": (1, self._reboot),
            "frozen": (1, self._freeze),
            "cut off": (3, self._cut_off),
            "lacks rights": (1, self._withdraw_rights),
            "disk full": (2, self._fill_disk),
            "clock skewed": (2, self._skew),
            "clock jumped": (2, self._jump),
        }
        on_circuits = [
            ("car changed phases", 2 * count, any_car(self._change_phases)),
            ("cars swapped", 2 * count, any_car(self._swap_cars)),
            ("circuit's limit lowered", 2, self._lower_limit),
            ("circuits taken out", 0.3, self._take_out_circuits),
        ]
        return [
            *((f"agent {name}", weight * count, any_car(fault)) for name, (weight, fault) in both.items()),
            *(
                (f"aggregator {name}", weight / 2, partial(fault, self.aggregator))
                for name, (weight, fault) in both.items()
            ),
            ("charger rebooted", 2 * count, any_car(self._reboot_charger)),
            ("charger cut off", 2 * count, any_car(self._pull_line)),
            ("charger overruled", count, any_car(self._overrule)),
            ("car left early", 2 * count, any_car(self._leave)),
            ("card cloned", 0.3, any_car(self._clone)),
            ("card wiped", 0.3, any_car(self._wipe)),
            ("broker crashed", 1, self._crash_broker),
            ("ledger lost", 0.1, partial(self._lose_ledger, False)),
            ("old backup restored", 0.1, partial(self._lose_ledger, True)),
            ("cap lowered", 2, self._lower_cap),
            ("dip scheduled", 2, self._schedule_dip),
            *(on_circuits if self._site else ()),
        ]

    def _strike(self) -> None:
        if self.world.stormy:
            name, _, fault = self._dice.choices(self._faults, [weight for _, weight, _ in self._faults])[0]
            self.world.faults[name] += fault()
            self.world.after(self._dice.expovariate(1 / self._gap_s), self._strike)

    def _aim_at(self, vehicle: AgentNode) -> None:
        """A grant changes its phases within a second, which faults at random times would nearly always miss."""

        def strike() -> None:
            if self.world.stormy:
                self._target = vehicle
                name, _, fault = self._dice.choice(self._faults)
                self.world.faults[name] += fault()
                self._target = None

        def lose_the_answer() -> None:
            if self.world.stormy:
                vehicle.disturbed_s = self.world.time_s
                self.world.faults["agent cut off"] += self._cut_off(vehicle, lasts_s=_LONG_S)

        if self._dice.random() < 0.3:
            vehicle.on_next_request = lose_the_answer
        for _ in range(self._dice.randrange(self._most_aimed + 1)):
            self.world.after(self._dice.expovariate(1 / self._dice.choice((0.03, 3, 30))), strike)
        if vehicle.booked_phases < vehicle.wallbox.build.phases:
            self.world.after(
                self._dice.expovariate(1 / self._dice.choice((3, 30, 150))), partial(self._replace, vehicle)
            )

    def _replace(self, vehicle: AgentNode) -> None:
        """Every run brings other cars to the chargers that have freed phases."""
        if self.world.stormy:
            vehicle.disturbed_s = self.world.time_s
            leave: Callable[[AgentNode], bool] = partial(self._leave, lasts_s=_LONG_S)
            name, fault = self._dice.choice((("car left early", leave), ("cars swapped", self._swap_cars)))
            self.world.faults[name] += fault(vehicle)
            if self._dice.random() < 0.7:
                self.world.after(self._dice.uniform(30, 300), partial(self._replace, vehicle))

    def _audit(self) -> None:
        self._checker.check_cars(self._leave_s)
        self._checker.check_presences(self._network)
        self._checker.check_risk_shown()
        if self.world.stormy and self._dice.random() < 0.2:
            self.aggregator.reprice()
        if self._dice.random() < 0.1:
            self._backup = self.aggregator.disk[0], dict(self.aggregator.disk[1])
        self.world.after(_AUDIT_S, self._audit)

    def _later(self, mend: Callable[[], None], lasts_s: float = 0.0) -> bool:
        """Most faults are short, and some outlast a slot."""
        wait_s = self._dice.expovariate(1 / self._dice.choice((1, 1, 1, 3, 3, 10, 40))) * (lasts_s or self._lasts_s)
        self.world.after(min(wait_s, self._storm_s - self.world.time_s), mend)
        return True

    def _for_a_while(self, thing: object, flag: str, then: Callable[[], None], lasts_s: float = 0.0) -> bool:
        if getattr(thing, flag):
            return False
        setattr(thing, flag, True)

        def mend() -> None:
            setattr(thing, flag, False)
            then()

        return self._later(mend, lasts_s)

    def _crash(self, node: _Node) -> bool:
        if not node.client.running or node.machine.steps_to_live >= 0:
            return False
        node.machine.steps_to_live = self._dice.randrange(6)
        return True

    def _reboot(self, node: _Node) -> bool:
        node.kill()
        node.machine.reboot(synchronised=self._dice.random() < 0.4)
        self._later(partial(self._synchronise, node))
        return self._later(node.start)

    def _freeze(self, node: _Node) -> bool:
        return node.client.running and self._for_a_while(node.machine, "frozen", node.look_at_clock)

    def _cut_off(self, node: _Node, lasts_s: float = 0.0) -> bool:
        fresh = self._for_a_while(node.client, "cut_off", node.client.dial, lasts_s)
        node.client.hang_up()
        return fresh

    def _withdraw_rights(self, node: _Node) -> bool:
        fresh = self._for_a_while(node.client, "lacks_rights", node.client.dial)
        node.client.hang_up()
        return fresh

    def _fill_disk(self, node: _Node) -> bool:
        return self._for_a_while(node.machine, "disk_full", node.step)

    def _skew(self, node: _Node) -> bool:
        node.machine.skew(self._dice.uniform(-50, 50))
        node.look_at_clock()
        return True

    def _jump(self, node: _Node) -> bool:
        node.machine.jump(self._dice.uniform(-1, 1) * self._dice.choice((10, 300, 4000)))
        node.look_at_clock()
        return self._later(partial(self._synchronise, node))

    def _synchronise(self, node: _Node) -> None:
        node.machine.synchronise()
        node.look_at_clock()

    def _reboot_charger(self, vehicle: AgentNode) -> bool:
        vehicle.wallbox.reboot()
        return True

    def _overrule(self, vehicle: AgentNode) -> bool:
        # An agent gives way for up to 25 minutes, and the calm is only long enough for the charging itself.
        if vehicle.wallbox.cut_off or self.world.time_s > self._storm_s - _GIVES_WAY_S:
            return False
        vehicle.wallbox.overrule(self._dice.choice((0, 0, 6, MAX_AMPS)))
        return True

    def _pull_line(self, vehicle: AgentNode) -> bool:
        return self._for_a_while(vehicle.wallbox, "cut_off", vehicle.step)

    def _leave(self, vehicle: AgentNode, lasts_s: float = 0.0) -> bool:
        if vehicle.wallbox.outlet.car is None:
            return False
        vehicle.plug(False)

        def come_back() -> None:
            if self._site and not vehicle.wallbox.outlet.car:
                self._take_other_car(vehicle)
            vehicle.plug(True)
            if vehicle.can_be_told:  # an errand that it could not be told of would be the driver's own doing
                before_kwh = vehicle.car.space_kwh
                steps = vehicle.machine.steps_to_live
                vehicle.car.space_kwh = max(before_kwh, CAPACITY_KWH - self._dice.uniform(0.2, 2))
                vehicle.machine.steps_to_live = -1
                vehicle.tell_soc()
                vehicle.machine.steps_to_live = steps

        return self._later(come_back, lasts_s)

    def _take_other_car(self, vehicle: AgentNode) -> None:
        """Most keep to one phase until the others are freed, since a charger that has seen all in use frees none."""
        wired = vehicle.wallbox.build.phases
        weights = (1, 1, 1) if vehicle.booked_phases < wired else (20, 2, 2)
        vehicle.change_phases(min(wired, *self._dice.choices((1, 2, 3), weights)))

    def _change_phases(self, vehicle: AgentNode) -> bool:
        before = vehicle.car.phases
        if vehicle.draw_w:
            self._take_other_car(vehicle)
        return vehicle.car.phases != before

    def _swap_cars(self, vehicle: AgentNode) -> bool:
        """Between two polls."""
        if vehicle.wallbox.outlet.car is None:
            return False
        vehicle.plug(False)
        self._take_other_car(vehicle)
        vehicle.plug(True)
        return True

    def _lower_limit(self) -> bool:
        return self._site is not None and self._edit_wiring(self._site.with_a_lower_limit())

    def _take_out_circuits(self) -> bool:
        # With no circuits, a setpoint that is left on is booked only for the phases of the car that is there.
        return not any(each.wallbox.info.keeps_setpoint for each in self.vehicles) and self._edit_wiring(Wiring())

    def _edit_wiring(self, wiring: Wiring) -> bool:
        assert self._site
        if self.aggregator.config.wiring is not self._site.wiring:
            return False
        self.aggregator.set_wiring(wiring)
        return self._later(partial(self.aggregator.set_wiring, self._site.wiring))

    def _clone(self, vehicle: AgentNode) -> bool:
        if len(self.vehicles) >= self._most_vehicles or not vehicle.disk:
            return False
        twin = AgentNode(self.world, self._network, vehicle.name, STOPS, vehicle.wallbox.build, self._leave_s)
        twin.disk = vehicle.disk
        self.vehicles.append(twin)
        twin.start()
        return True

    def _wipe(self, vehicle: AgentNode) -> bool:
        vehicle.kill()
        vehicle.disk = None
        return self._later(vehicle.start)

    def _crash_broker(self) -> bool:
        if not self._network.up:
            return False
        self._network.crash(forget=self._dice.random() < 0.5)
        return self._later(lambda: setattr(self._network, "up", True))

    def _lose_ledger(self, restore: bool) -> bool:
        self.aggregator.kill()
        self.aggregator.disk = (self._backup[0], dict(self._backup[1])) if restore else (Stored(), {})
        self.aggregator.has_lost_track = True
        self._checker.on_ledger_lost()
        return self._later(self.aggregator.start)

    def _lower_cap(self) -> bool:
        cap_kw = round(self._cap_kw * self._dice.choice((0, 0.3, 0.6)), 1)
        if cap_kw >= (self.aggregator.config.cap_kw or 0.0):
            return False
        self.aggregator.set_cap(cap_kw)
        return self._later(partial(self.aggregator.set_cap, self._cap_kw))

    def _schedule_dip(self) -> bool:
        """For one slot, which is one of the next two. At least one slot lies between two dips."""
        slot_s = GRID.slot_s
        start_s = (GRID.slot_at(START_S + self.world.time_s) + self._dice.choice((1, 2))) * slot_s
        near = self.aggregator.config.cap.clipped(start_s - slot_s, start_s + 2 * slot_s)
        if near or start_s + slot_s > START_S + self._storm_s:
            return False
        self.aggregator.add_dip(Span(start_s, start_s + slot_s, round(self._cap_kw * self._dice.choice((0, 0.3)), 1)))
        return True

    def _calm(self) -> None:
        self.world.stormy = False
        names = set()
        for vehicle in self.vehicles:
            if vehicle.name in names:
                vehicle.scrapped = True
                vehicle.kill()
                vehicle.plug(False)
            names.add(vehicle.name)
        nodes: list[_Node] = [self.aggregator, *self.vehicles]
        for node in nodes:
            node.machine.steps_to_live = -1
            self._synchronise(node)
            node.start()

    def _release_the_replaced(self) -> None:
        """After a clone or a wiped card, the operator frees what the old one held, and drivers give their level."""
        assert self.aggregator.fleet
        in_use = {agent.protocol.installation for vehicle in self.vehicles if (agent := vehicle.snapshot())}
        replaced = (car.vehicle for car in self.aggregator.fleet.snapshot().cars if car.installation not in in_use)
        for name in dict.fromkeys(replaced):
            self.aggregator.release(name)
        self.aggregator.step()
        for vehicle in self.vehicles:
            if self._site:
                self._make_servable(vehicle, self._site.share)
            vehicle.tell_soc()

    def _make_servable(self, vehicle: AgentNode, share: float) -> None:
        """Leave a car a need that its circuits have time for, and no fewer phases than its agent can know of."""
        agent = vehicle.snapshot()
        if vehicle.car.phases < vehicle.booked_phases:
            vehicle.change_phases(vehicle.wallbox.build.phases)
        rate_kw = (
            MAX_AMPS
            * vehicle.wallbox.build.volts
            * min(vehicle.car.phases, (agent and agent.car.phases) or PHASES)
            / 1000
        )
        most_kwh = rate_kw * share * self._serving_h
        vehicle.car.space_kwh = min(vehicle.car.space_kwh, CAPACITY_KWH - NEED_KWH + most_kwh)
