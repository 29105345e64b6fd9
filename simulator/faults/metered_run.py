"""A run with a building and site meters. Each second costs many events, so its storm is short."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from aggregator.wiring.circuits import LINES
from firmware_bridge.charger import ChargerInfo
from simulator.faults.agent_node import CAPACITY_KWH
from simulator.faults.building import BuildingSite
from simulator.faults.fault_run import FaultRun
from simulator.faults.memory_charger import FAILSAFE, NO_WATCHDOG, SLOW_WATCHDOG, STOPS
from simulator.faults.memory_meter import METER_FAULTS, MemoryMeter
from simulator.faults.meter_checks import MeterChecker

_AIMED_SHARE = 0.15
_SERVED_SHARE = 0.1  # of the runs go on through the calm, which takes longer than the storm


class MeteredRun(FaultRun):
    """All the faults of a run with circuits, and those of a meter and a building. The network is bad only in spells."""

    _storm_s = 600.0
    _leave_s = 3000.0
    _serving_h = 0.15  # a car that has been stopped again and again first rests for 16 minutes
    _sizes = (2, 2, 3, 3, 3, 4, 5)
    _most_aimed = 2
    _mixed_boxes = (STOPS, STOPS, FAILSAFE, NO_WATCHDOG, SLOW_WATCHDOG, SLOW_WATCHDOG)
    _paces_on_circuits_s = (8, 25, 60, 60, 200, 600)

    def __init__(self, seed: int) -> None:
        super().__init__(seed, with_circuits=True)
        world = self.world
        dice = self._dice
        site = self._building
        for vehicle in self.vehicles:
            vehicle.car.space_kwh = CAPACITY_KWH - 0.2  # so that it charges throughout the storm
        self._bad_share = self._network.fault_share
        self._network.fault_share = 0.0
        self._meters = [MemoryMeter(world, self.aggregator, name, site, self.vehicles) for name in site.with_building]
        self._meter_checker = MeterChecker(world, site, self._network, self.aggregator, self.vehicles)
        self._draw_w = 0.0
        self._is_served = dice.random() < _SERVED_SHARE
        steps: list[tuple[str, Callable[[], bool]]] = [
            ("building stepped up", partial(self._switch_on, 30.0, 0)),
            ("building's brief load", partial(self._switch_on, 3.0, 0)),
            ("building's cycling load", partial(self._switch_on, 12.0, 8)),
        ]
        others: list[tuple[str, Callable[[], bool]]] = [
            *((fault, partial(self._break_meter, fault)) for fault in METER_FAULTS),
            *[("network bad", self._spoil_network)] * 2,
            ("meter added or taken out", self._add_or_take_out_meter),
            ("safe_amps changed", self._change_safe_amps),
        ]
        world.after(30, partial(self._strike_from, steps, dice.choice((20, 50, 100))))
        world.after(40, partial(self._strike_from, dice.sample(others, 5), dice.choice((15, 40, 100))))

    def run(self) -> None:
        """Raises BreachError."""
        self._storm()
        if self._is_served:
            self._serve()

    def _build_site(self, reserves: dict[str, bool], boxes: dict[str, ChargerInfo]) -> BuildingSite:
        self._building = BuildingSite(self._dice, reserves)
        hookups = self._building.hookups
        for name in [name for name, box in boxes.items() if box is SLOW_WATCHDOG]:
            # It frees no phases, since the seconds of a first return are checked for the usual watchdog only.
            hookups[name] = hookups[name]._replace(build=hookups[name].build._replace(reads_each_phase=False))
        return self._building

    def _check(self) -> None:
        super()._check()
        self._meter_checker.check(self._meters)
        if self.world.draw_w != self._draw_w:
            self._draw_w = self.world.draw_w
            if self.world.stormy and self._dice.random() < _AIMED_SHARE:
                self.world.after(self._dice.uniform(0, 5), self._step_beside_a_change)

    def _step_beside_a_change(self) -> None:
        """A step is hardest to see while the meter and the chargers' reports disagree."""
        self.world.faults["building stepped up"] += self.world.stormy and self._switch_on(10.0, 0)

    def _strike_from(self, faults: list[tuple[str, Callable[[], bool]]], gap_s: float) -> None:
        if self.world.stormy:
            name, fault = self._dice.choice(faults)
            self.world.faults[name] += fault()
            self.world.after(self._dice.expovariate(1 / gap_s), partial(self._strike_from, faults, gap_s))

    def _switch_on(self, lasts_s: float, cycles: int) -> bool:
        """Most loads are just too much beside the cars, and some pass the fuse by themselves."""
        dice = self._dice
        site = self._building
        circuit = dice.choice(site.with_building)
        lines = LINES if dice.random() < 0.2 else (dice.choice(LINES),)
        fuse_amps = site.fuse_amps(circuit)
        if max(abs(site.currents(circuit, ())[line]) for line in lines) > 0.6 * fuse_amps:
            return False
        currents = site.currents(circuit, self.vehicles)
        left_amps = max(0.0, fuse_amps - max(abs(currents[line]) for line in lines))
        amps = dice.uniform(1, 8)
        if dice.random() < 0.1 or (dice.random() < 0.7 and any(each.draw_w for each in self.vehicles)):
            amps += left_amps
        on_s = lasts_s * dice.uniform(0.2, 2)

        def switch(sign: int, cycles: int) -> None:
            if not self.world.stormy:
                return
            for line in lines:
                site.building_amps[circuit, line] += sign * amps
                if sign > 0:
                    self._meter_checker.on_step_up(circuit, line)
            if sign > 0 or cycles:
                self.world.after(on_s, partial(switch, -sign, cycles - (sign < 0)))

        switch(1, dice.randint(0, cycles))
        return True

    def _break_meter(self, fault: str) -> bool:
        meter = self._dice.choice(self._meters)
        circuit = self.aggregator.config.wiring.circuits.get(meter.circuit)
        if meter.fault or circuit is None or circuit.safe_amps is None:
            return False
        meter.strike(fault)
        lasts_s = self._dice.choice((5, 30, 100, 150)) * self._dice.uniform(0.5, 1.5)
        self.world.after(min(lasts_s, self._storm_s - self.world.time_s), meter.mend)
        return True

    def _spoil_network(self) -> bool:
        if self._network.fault_share:
            return False
        self._network.fault_share = self._bad_share
        return self._later(lambda: setattr(self._network, "fault_share", 0.0), lasts_s=2.0)

    def _add_or_take_out_meter(self) -> bool:
        site = self._building
        name = self._dice.choice(site.with_building)
        has_meter = site.wiring.circuits[name].safe_amps is not None
        return self._edit_wiring(site.with_safe_amps(name, None if has_meter else site.any_safe_amps(name)))

    def _change_safe_amps(self) -> bool:
        """For good."""
        site = self._building
        name = self._dice.choice(site.with_building)
        if self.aggregator.config.wiring is not site.wiring or site.wiring.circuits[name].safe_amps is None:
            return False
        site.wiring = site.with_safe_amps(name, site.any_safe_amps(name))
        self.aggregator.set_wiring(site.wiring)
        return True

    def _lose_ledger(self, restore: bool) -> bool:
        self._meter_checker.on_ledger_lost()
        return super()._lose_ledger(restore)

    def _calm(self) -> None:
        """The building is switched off, and `safe_amps` leaves room for the chargers that have nothing else."""
        super()._calm()
        site = self._building
        site.building_amps.update(dict.fromkeys(site.building_amps, 0.0))
        circuits = {
            name: each if each.safe_amps is None else replace(each, safe_amps=each.amps)
            for name, each in site.wiring.circuits.items()
        }
        self.aggregator.set_wiring(replace(site.wiring, circuits=circuits))
