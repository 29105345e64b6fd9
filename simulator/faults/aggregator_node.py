"""A shell around the aggregator's core, whose disk is in memory and whose process can die at any step."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np

from aggregator import events
from aggregator.core import SUBSCRIPTIONS, Fleet
from aggregator.events import FleetEvent
from aggregator.ledger.account import Entry, Key
from aggregator.operator.caps_and_prices import Configured
from aggregator.operator.peak.months import month_at
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import Pricing
from aggregator.site_meter.readings import DimmingRead, MeterRead
from aggregator.snapshot import FleetSnapshot
from aggregator.stored import Changes, Stored
from aggregator.wiring.circuits import Wiring
from simulator.faults.network import Client, Network
from simulator.faults.world import START_S, BreachError, CrashError, Machine, World
from valleyfill.model.slots import Grid, above
from valleyfill.model.tables import Span, Table
from valleyfill.model.tariff import Tariff
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Busy, Grant, LiveLimit

GRID = Grid(300, 16)
_EXPECTED_REFUSALS = ("earlier installations", "messages a second")  # any other refusal of a real agent is a bug
_forecast = functools.cache(lambda: Forecast([], UTC))

Disk = tuple[Stored, dict[Key, Entry]]


class AggregatorNode:
    """The aggregator's machine in a fault run."""

    def __init__(self, world: World, network: Network, config: Configured, fallbacks_w: dict[str, int]) -> None:
        self._world = world
        self.config = config
        self._fallbacks_w = fallbacks_w
        self.machine = Machine(world, self.step)
        self.client = Client(network, "", self._on_event)
        self.disk: Disk = Stored(), {}
        self.fleet: Fleet | None = None
        self.has_lost_track = False
        self.on_decided: Callable[[FleetSnapshot], None] = lambda _: None
        self._configured = config
        self._inbox: list[FleetEvent] = []

    @property
    def has_read_all(self) -> bool:
        """Nothing is on its way to the core."""
        return not (self.client.in_flight or self._inbox)

    def start(self) -> None:
        if self.fleet:
            return
        machine = self.machine
        stored, entries = self.disk
        self.fleet = Fleet(
            grid=GRID,
            zone=UTC,
            config=self.config,
            forecast=_forecast(),
            stored=replace(stored, entries=tuple(codec.unpack(codec.pack(entry), Entry) for entry in entries.values())),
            now=machine.now(),
            boot_id=machine.boot_id,
            synchronised=machine.synchronised,
        )
        self._configured = self.config
        self._tell(events.RosterChanged({}, self._fallbacks_w))
        self.client.start(SUBSCRIPTIONS)
        self.step()

    def kill(self) -> None:
        self.fleet = None
        self.client.running = False
        self._inbox = []
        self.machine.steps_to_live = -1
        self.machine.frozen = False
        self.client.hang_up()

    def set_cap(self, cap_kw: float) -> None:
        self._configure(cap_kw, self.config.cap.spans)

    def add_dip(self, dip: Span) -> None:
        """Put a row in the cap table. It may overlap no other."""
        self._configure(self.config.cap_kw or 0.0, sorted([*self.config.cap.spans, dip], key=lambda s: s.start_s))

    def set_wiring(self, wiring: Wiring) -> None:
        self.config = replace(self.config, wiring=wiring)
        self.step()

    def read(self, event: MeterRead | DimmingRead) -> None:
        """The daemon polls its meters and its signal itself, so one that is dead or frozen has no readings waiting."""
        if self.fleet and not self.machine.frozen:
            self._on_event(event)

    def release(self, vehicle: str) -> None:
        self._on_event(events.Release(vehicle))

    def look_at_clock(self) -> None:
        self.step()

    def reprice(self) -> None:
        """Prices only steer, so random ones stand in for the program's. They keep the agents changing their plans."""
        if self.fleet and not self.machine.frozen:
            zeros = np.zeros((1, GRID.slots))
            prices = [self._world.dice.choice((0.1, 0.2, 0.3)) + slot / 50 for slot in range(GRID.slots)]
            pricing = Pricing(
                utc_s=self.machine.now().utc_s,
                clusters_version=_forecast().clusters.version,
                tariff=Tariff(tuple(prices), (False,) * GRID.slots),
                common=np.array(prices),
                own=zeros,
                expected_w=zeros[0],
                charge_w=zeros,
                peak_levels_w=self._any_peak_levels_w(),
            )
            self._tell(events.Repriced(pricing))
            self.step()

    def step(self) -> None:
        fleet = self.fleet
        machine = self.machine
        if fleet is None or machine.frozen:
            return
        happened: list[FleetEvent] = [events.ClockChecked(machine.synchronised)]
        if self._configured is not self.config:
            self._configured = self.config
            happened.append(events.ConfigChanged(self.config, _forecast()))
        happened += [*self._inbox, events.Tick()]
        self._inbox = []
        try:
            for event in happened:
                self._tell(event)
        except CrashError:
            self.kill()
            self._world.after(self._world.dice.expovariate(1 / 10), self.start)
            return
        machine.wake_at(fleet.due_s(machine.now()))

    def _any_peak_levels_w(self) -> dict[str, int]:
        if not self.config.peak_price:
            return {}
        return {
            month_at(START_S, UTC): round(
                1000 * (self.config.cap_kw or 0.0) * self._world.dice.choice((0, 0.1, 0.3, 0.8))
            )
        }

    def _configure(self, cap_kw: float, dips: Sequence[Span]) -> None:
        """No row of the table is above `cap_kw`, which is the physical limit."""
        self.config = replace(self.config, cap_kw=cap_kw, cap=Table(tuple(dips)).mapped(lambda kw: min(kw, cap_kw)))
        self.step()

    def _on_event(self, event: FleetEvent) -> None:
        if not self._inbox:
            self._world.after(0.0, self.step)  # what arrives together shares a commit
        self._inbox.append(event)

    def _tell(self, event: FleetEvent) -> None:
        """`Reprice` is not carried out, since `reprice` makes up prices of its own."""
        assert self.fleet
        effects = self.fleet.handle(event, self.machine.now())
        commits = any(isinstance(effect, events.Commit) for effect in effects)
        if isinstance(event, events.Tick | events.Committed | events.CommitFailed) and not commits:
            self.on_decided(self.fleet.snapshot())
        for effect in effects:
            match effect:
                case Publish():
                    self.machine.may_die()
                    self._check_saved(effect)
                    self.client.publish(effect)
                case events.Commit(changes):
                    self.machine.may_die()
                    self._tell(self._commit(changes))
                case events.MessageRefused(_, error) if not any(cause in str(error) for cause in _EXPECTED_REFUSALS):
                    raise error

    def _commit(self, changes: Changes) -> events.Committed | events.CommitFailed:
        if changes and self.machine.disk_full:
            return events.CommitFailed("The disk is full.")
        stored, entries = self.disk
        for key in changes.closed:
            entries.pop(key, None)
        entries.update(((entry.vehicle, entry.installation), entry) for entry in changes.entries)
        stored = Stored(
            epoch=changes.epoch or stored.epoch,
            inputs=changes.inputs or stored.inputs,
            clock_epoch=changes.clock_epoch or stored.clock_epoch,
        )
        self.disk = stored, entries
        return events.Committed()

    def _check_saved(self, message: Publish) -> None:
        # A ledger that has lost track hands a vehicle's own holdings back to it, saved or not.
        if self.machine.disk_full and not self.has_lost_track and message.topic.endswith("grant"):
            grant = codec.unpack(message.payload, Grant, Busy, LiveLimit)
            name = message.topic.split("/")[1]
            if isinstance(grant, Grant):
                saved = self.disk[1].get((name, grant.installation))
                if above(grant.booking.drawable(), saved.held if saved else {}):
                    raise BreachError(f"promise 3: {name} was granted power that is not on the ledger's disk")
                if (grant.safe_amps or 0.0) > (saved.held_safe_amps if saved else 0.0):
                    raise BreachError(f"promise 3: {name} was granted a safe share that is not on the ledger's disk")
