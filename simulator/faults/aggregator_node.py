"""A shell around the aggregator's decisions whose disk is in memory."""

import functools
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC

import numpy as np

from aggregator.core import SUBSCRIPTIONS, Fleet, Outcome, Stored
from aggregator.ledger.account import Entry, Key
from aggregator.operator.caps_and_prices import Configured
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import Pricing
from simulator.faults.network import Client, Network
from simulator.faults.world import BreachError, CrashError, Machine, World
from valleyfill.model.errors import FormatError
from valleyfill.model.slots import Grid, above
from valleyfill.model.tariff import Tariff
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import LinkEvent, Publish
from valleyfill.protocol.messages import Grant

GRID = Grid(300, 16)
_DISK_RETRY_S = 5.0
_forecast = functools.cache(lambda: Forecast([], UTC))

Disk = tuple[Stored, dict[Key, Entry]]


class AggregatorNode:
    def __init__(self, world: World, network: Network, config: Configured, fallbacks_w: dict[str, int]) -> None:
        self._world = world
        self.config = config
        self._fallbacks_w = fallbacks_w
        self.machine = Machine(world, self.step)
        self.client = Client(network, "", self._handle)
        self.disk: Disk = Stored(), {}
        self.fleet: Fleet | None = None
        self.has_lost_track = False
        self.on_decided: Callable[[Fleet], None] = lambda _: None
        self._inbox: list[LinkEvent] = []

    @property
    def has_read_all(self) -> bool:
        """Nothing is on its way to the decisions."""
        return not (self.client.in_flight or self._inbox)

    def start(self) -> None:
        if self.fleet:
            return
        machine = self.machine
        (stored, entries) = self.disk
        stored = replace(stored, entries=tuple(codec.unpack(codec.pack(entry), Entry) for entry in entries.values()))
        clock = machine.now(), machine.boot_id, machine.synchronised
        self.fleet = Fleet(GRID, UTC, self.config, _forecast(), stored, *clock)
        self.fleet.handler.set_fallbacks(self._fallbacks_w)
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
        self.config = replace(self.config, cap_kw=cap_kw)
        self.step()

    def look_at_clock(self) -> None:
        self.step()

    def reprice(self) -> None:
        """Prices only steer, so random ones stand in for the program's. They keep the agents changing their plans."""
        if self.fleet and not self.machine.frozen:
            now = self.machine.now()
            zeros = np.zeros((1, GRID.slots))
            prices = [self._world.dice.choice((0.1, 0.2, 0.3)) + slot / 50 for slot in range(GRID.slots)]
            tariff = Tariff(tuple(prices), (False,) * GRID.slots)
            version = _forecast().clusters.version
            self.fleet.on_pricing(Pricing(now.utc_s, version, tariff, np.array(prices), zeros, zeros[0], zeros), now)
            self.step()

    def step(self) -> None:
        fleet = self.fleet
        machine = self.machine
        if fleet is None or machine.frozen:
            return
        now = machine.now()
        inbox = self._inbox
        self._inbox = []
        fleet.clock.synchronised = machine.synchronised
        if fleet.config is not self.config:
            fleet.configure(self.config, _forecast(), now)
        for event in inbox:
            try:
                fleet.on_link(event, now)
            except FormatError as error:
                # The daemon drops these. Any other refusal of a real agent's message is a bug.
                if not any(cause in str(error) for cause in ("earlier installations", "messages a second")):
                    raise
        try:
            self._carry_out(fleet, fleet.step(now))
        except CrashError:
            self.kill()
            self._world.after(self._world.dice.expovariate(1 / 10), self.start)
            return
        # Taken and dropped, or its timer would stay due.
        fleet.pricing_input(now)
        machine.wake_at(now.mono_s + _DISK_RETRY_S if machine.disk_full else fleet.due_s(now))

    def _handle(self, event: LinkEvent) -> None:
        if not self._inbox:
            self._world.after(0.0, self.step)  # what arrives together shares a commit
        self._inbox.append(event)

    def _carry_out(self, fleet: Fleet, outcome: Outcome) -> None:
        self.machine.may_die()
        writes = outcome.epoch or outcome.inputs or outcome.clock_epoch or outcome.entries or outcome.closed
        if writes and self.machine.disk_full:
            messages = fleet.on_commit_failed(outcome)
        else:
            self._commit(outcome)
            fleet.on_committed(outcome)
            messages = outcome.messages
        self.on_decided(fleet)
        for message in messages:
            self.machine.may_die()
            self._check_saved(message)
            self.client.publish(message)

    def _commit(self, outcome: Outcome) -> None:
        stored, entries = self.disk
        for key in outcome.closed:
            entries.pop(key, None)
        entries.update(((entry.vehicle, entry.installation), entry) for entry in outcome.entries)
        stored = Stored(
            outcome.epoch or stored.epoch,
            outcome.inputs or stored.inputs,
            (),
            outcome.clock_epoch or stored.clock_epoch,
        )
        self.disk = stored, entries

    def _check_saved(self, message: Publish) -> None:
        # A ledger that has lost track hands a vehicle's own holdings back to it, saved or not.
        if self.machine.disk_full and not self.has_lost_track and message.topic.endswith("grant"):
            grant = codec.unpack(message.payload, Grant)
            name = message.topic.split("/")[1]
            saved = self.disk[1].get((name, grant.installation))
            if above(grant.booking.drawable(), saved.held if saved else {}):
                raise BreachError(f"promise 3: {name} was granted power that is not on the ledger's disk")
