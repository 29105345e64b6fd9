"""Runs at a site that is dimmed by its grid operator and pays for its peak. Under a meter it has solar panels too."""

from dataclasses import replace

from aggregator.wiring.circuits import LINES
from simulator.faults.fault_run import FaultRun
from simulator.faults.memory_signal import MemorySignal
from simulator.faults.metered_run import MeteredRun
from simulator.faults.world import BreachError

_SIGNAL_GAPS_S = (15, 60, 200)
_ACTIVE_S = 10.0
_UNREAD_S = 40.0  # so that most outlast the minute for which the last state holds


def dimmed_run(seed: int) -> FaultRun:
    """In turn with no circuits, with circuits, and with a meter and panels."""
    return SunnyRun(seed) if seed % 3 == 2 else DimmedRun(seed, with_circuits=seed % 3 == 1)


class DimmedRun(FaultRun):
    """All the other faults, with a signal that comes, goes and fails, and a level for the peak that jumps about."""

    def _storm(self) -> None:
        dice = self._dice
        aggregator = self.aggregator
        aggregator.config = replace(
            aggregator.config,
            dims=True,
            dimming_kw=round(self._cap_kw * dice.choice((0, 0.3, 0.6)), 1),
            peak_price=dice.choice((0, 10, 10)),
            peak_window_s=dice.choice((300, 900)),
        )
        self._signal = MemorySignal(self.world, aggregator)
        self._checker.must_dim = lambda: self._signal.must_dim
        self._signal_gap_s = dice.choice(_SIGNAL_GAPS_S)
        self._saved_peak_w = 0
        self.world.after(30, self._strike_signal)
        self.world.after(self._leave_s + 1, self._drop_peak_price)
        super()._storm()

    def _drop_peak_price(self) -> None:
        """Or the room that its level holds back would count as booked for nobody."""
        self.aggregator.config = replace(self.aggregator.config, peak_price=0.0)
        self.aggregator.step()

    def _strike_signal(self) -> None:
        world = self.world
        if not world.stormy:
            return
        if self._dice.random() < 0.6:
            world.faults["dimming began"] += self._for_a_while(self._signal, "active", lambda: None, _ACTIVE_S)
        else:
            is_new = self._for_a_while(self._signal, "unreadable", lambda: None, _UNREAD_S)
            world.faults["dimming signal unreadable"] += is_new
        world.after(self._dice.expovariate(1 / self._signal_gap_s), self._strike_signal)

    def _check(self) -> None:
        super()._check()
        saved_w = max((peak.watts for peak in self.aggregator.disk[0].inputs.peaks), default=0)
        if saved_w < self._saved_peak_w:
            raise BreachError(f"promise 3: the month's peak of {self._saved_peak_w} W is forgotten")
        self._saved_peak_w = saved_w

    def _lose_ledger(self, restore: bool) -> bool:
        self._saved_peak_w = 0
        return super()._lose_ledger(restore)


class SunnyRun(DimmedRun, MeteredRun):
    """Panels on the top circuit, under broken cloud. A cloud is a step of the building's load like any other."""

    def _storm(self) -> None:
        self.aggregator.config = replace(self.aggregator.config, export_price=0.02)
        self._top = self._building.with_building[-1]
        self._full_sun_amps = self._building.fuse_amps(self._top) * self._dice.uniform(0.4, 0.9)
        self._sun_amps = 0.0
        for vehicle in self.vehicles:
            vehicle.car.space_kwh = self._dice.choice((vehicle.car.space_kwh, 6.0))  # or only the sun would charge it
        for meter in self._meters:
            meter.gives_signs = True
        self._set_sun(1.0)
        self.world.after(self._dice.choice((30, 250)), self._pass_cloud)
        super()._storm()

    def _pass_cloud(self) -> None:
        if self.world.stormy:
            is_clouded = self._sun_amps < self._full_sun_amps
            self._set_sun(1.0 if is_clouded else self._dice.uniform(0, 0.7))
            self.world.faults["cloud"] += not is_clouded
            self.world.after(self._dice.expovariate(1 / (80 if is_clouded else 25)), self._pass_cloud)

    def _set_sun(self, share: float) -> None:
        less_amps = self._sun_amps - share * self._full_sun_amps
        self._sun_amps = share * self._full_sun_amps
        for line in LINES:
            self._building.building_amps[self._top, line] += less_amps
            self._meter_checker.on_step_up(self._top, line)
