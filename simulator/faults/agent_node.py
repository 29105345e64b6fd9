"""A car, its charger, and a shell around the agent's decisions whose disk is in memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from agent.core import Agent
from agent.protocol import identity
from agent.runner import AgentRunner
from agent.settings import CLOCK_SKEW_S, Settings
from agent.snapshot import AgentSnapshot
from agent.state import AgentState, StateOrigin
from agent.vehicle.driver_commands import SetSoc
from firmware_bridge.charger import ChargerInfo, Traits
from firmware_bridge.control.loop import Controller, Observation
from simulator.devices.car import Car
from simulator.faults.memory_charger import MAX_AMPS, PHASES, VOLTS, WATCHDOG_S, Build, MemoryCharger
from simulator.faults.network import Client, Network
from simulator.faults.phase_history import PhaseHistory
from simulator.faults.world import START_S, BreachError, CrashError, Machine, World
from valleyfill.model.battery import Battery
from valleyfill.model.limits import NO_RESERVE
from valleyfill.model.slots import Now
from valleyfill.model.trips import Schedule, Trip
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import LinkEvent, Publish
from valleyfill.protocol.messages import Confirm, Hello, Request, Stamp

MAX_W = MAX_AMPS * VOLTS * PHASES
CAPACITY_KWH = 10.0
NEED_KWH = 3.0
_TRAITS = Traits(1.0, WATCHDOG_S)


class MayDraw(NamedTuple):
    """The current that a car is offered or still takes."""

    amps: float
    phases: int  # at worst
    steady_phases: int  # as it counts for unbalance
    on_reserve: bool


class AgentNode:
    """One vehicle of a fault run. It is the `AgentShell` of the real runner, and may die before any effect."""

    def __init__(
        self, world: World, network: Network, name: str, info: ChargerInfo, build: Build, leave_s: float
    ) -> None:
        self._world = world
        self.name = name
        dice = world.dice
        self.machine = Machine(world, self.step)
        self.client = Client(network, name, self._handle)
        self.wallbox = MemoryCharger(world, info, build, self._on_power)
        self.phase_history = PhaseHistory(self.wallbox)
        self.draw_w = 0.0
        self.car = Car(CAPACITY_KWH - dice.uniform(0.2, 2), MAX_AMPS, build.phases, dice.uniform(1, 4.9))
        leave = datetime.fromtimestamp(START_S + leave_s, UTC)
        trip = Trip(leave.time(), on=leave.date(), charge_to=NEED_KWH / CAPACITY_KWH)
        self._schedule = Schedule((trip,), reserve=0.0, top_up=dice.choice((0.0, 0.0, 0.6)))
        battery = Battery(CAPACITY_KWH, 0.2, 1.0, 1.0)
        self._settings = Settings(
            vehicle=name,
            zone=UTC,
            battery=battery,
            max_amps=MAX_AMPS,
            w_per_amp=build.w_per_amp,
            traits=_TRAITS,
            phases=build.phases,
        )
        self._origin = StateOrigin((f"{dice.getrandbits(64):x}",))
        self.disk: AgentState | None = None
        self.agent: Agent | None = None
        self.basis = ("", Stamp())  # the grant that the charger was last driven by
        self.basis_failsafe = NO_RESERVE
        self.followed_s = 0.0  # the true time in UTC when a poll last showed that, if the agent's clock was right
        self.disturbed_s = 0.0
        self.scrapped = False
        self._struck_s = -math.inf  # when its agent was last dead or frozen, or its charger out of control
        self.cut_off_s = -math.inf  # when its charger last was, in a run with circuits
        self._on_fallback = False
        self.booked_phases = float(build.phases)  # as its agent believes
        self.on_other_phases: Callable[[AgentNode], None] = lambda _: None
        self.on_next_request: Callable[[], None] | None = None
        self._inbox: list[LinkEvent] = []
        self.plug(True)

    @property
    def soc_kwh(self) -> float:
        self.wallbox.settle()
        return CAPACITY_KWH - self.car.space_kwh

    @property
    def can_be_told(self) -> bool:
        """Whether the agent would hear its driver, and save what it hears."""
        return self.agent is not None and not (self.machine.disk_full or self.machine.frozen)

    @property
    def is_under_a_meter(self) -> bool:
        """Whether its agent has heard so."""
        return self.agent is not None and self.agent.longest_poll_s(self.now()) < math.inf

    @property
    def is_returning(self) -> bool:
        return self.phase_history.is_returning(self._world.time_s, self._struck_s)

    def follow_phases(self) -> None:
        """Call it after each step."""
        wallbox = self.wallbox
        if self.agent is None or self.machine.frozen or wallbox.cut_off or wallbox.on_its_own or wallbox.turned_up:
            self._struck_s = self._world.time_s
        if wallbox.cut_off:
            self.cut_off_s = self._world.time_s
        self.phase_history.follow(self._world.time_s)

    def may_draw(self) -> MayDraw | None:
        """A limit on unbalance keeps no room for failsafe reserves, nor for a car that has just changed its phases."""
        wallbox = self.wallbox
        outlet = wallbox.outlet
        if not (outlet.car and (amps := max(outlet.amps, outlet.pilot_amps))):
            return None
        time_s = self._world.time_s
        left_on = wallbox.info.keeps_setpoint and time_s - self._struck_s < WATCHDOG_S
        on_reserve = wallbox.on_its_own or left_on or self._on_fallback
        is_steady = not (on_reserve or self.phase_history.has_just_changed(time_s, self._struck_s))
        phases = self.phase_history.to_be_booked(time_s, self._struck_s)
        return MayDraw(amps, phases, outlet.car.phases if is_steady else 0, on_reserve)

    def change_phases(self, phases: int) -> None:
        """In the midst of a stay, or for the next one."""
        self.wallbox.settle()
        self.car.phases = phases
        self._on_power(self._world.time_s, self.wallbox.outlet.power_w)
        self.phase_history.on_other_phases(self._world.time_s)
        self.disturbed_s = self._world.time_s

    def snapshot(self) -> AgentSnapshot | None:
        """What the agent knows, if it runs."""
        return self.agent.snapshot(self.machine.now()) if self.agent else None

    def start(self) -> None:
        if self.agent or self.scrapped:
            return
        machine = self.machine
        state = self.disk and codec.unpack(codec.pack(self.disk), AgentState)
        if state is None or identity.is_copy(state.origin, self._origin, state.boot_id == machine.boot_id):
            state = AgentState(f"{self._world.dice.getrandbits(64):016x}", "owner")
        self.phase_history.on_start(is_new_installation=state.origin != self._origin)
        state = replace(state, origin=self._origin)
        agent = Agent(self._settings, self._schedule, state, machine.boot_id, cluster=0)
        self.agent = agent
        self._runner = AgentRunner(agent, Controller(self.wallbox, _TRAITS, MAX_AMPS, machine.now().mono_s), self)
        self.client.will = lambda: agent.snapshot(machine.now()).presence(online=False)
        self.client.start([topics.vehicle(self.name, "grant")], optional=[topics.prices(0)])
        self.disturbed_s = self._world.time_s
        self.look_at_clock()

    def kill(self) -> None:
        self.agent = None
        self.client.running = False
        self._inbox = []
        self.machine.steps_to_live = -1
        self.machine.frozen = False
        self.client.hang_up()

    def plug(self, plugged: bool) -> None:
        self.wallbox.settle()
        if plugged != (self.wallbox.outlet.car is not None) and not (plugged and self.scrapped):
            self.wallbox.outlet.plug(self.car if plugged else None)
            self._world.after(self.car.reaction_s + 1e-6, self.wallbox.settle)
            self.disturbed_s = self._world.time_s

    def tell_soc(self) -> None:
        if self.agent:
            self.agent.on_driver(SetSoc(self.soc_kwh / CAPACITY_KWH), self.machine.now())
            self.step()

    def look_at_clock(self) -> None:
        if self.agent:
            self.agent.on_kernel_clock(self.machine.synchronised, self.machine.now())
            self.step()

    def step(self) -> None:
        agent = self.agent
        machine = self.machine
        if agent is None or machine.frozen:
            return
        inbox = self._inbox
        self._inbox = []
        try:
            for event in inbox:
                agent.on_link(event, machine.now())
            self._runner.step()
        except CrashError:
            self.kill()
            self._world.after(self._world.dice.expovariate(1 / 20), self.start)
            return
        machine.wake_at(self._runner.due_s(machine.now()))

    def now(self) -> Now:
        return self.machine.now()

    def save(self, state: AgentState) -> bool:
        self.machine.may_die()
        if self.machine.disk_full:
            return False
        self.disk = state
        outlet = self.wallbox.outlet
        if not (state.failsafe.watts or outlet.car or outlet.pilot_amps):
            self.basis_failsafe = NO_RESERVE  # an empty charger that is off needs no poll to follow that
        self.phase_history.on_saved()
        return True

    def publish(self, message: Publish) -> None:
        self.machine.may_die()
        self._check_saved(message)
        self.client.publish(message)
        if self.on_next_request and b"request" in message.payload[:20]:
            self._world.after(0.0, self.on_next_request)
            self.on_next_request = None

    def follow(self, price_topic: str) -> None:
        """The node hears no clusters, so it keeps to the prices of the first."""

    def on_poll(self, seen: Observation) -> None:
        self.followed_s = 0.0
        self.machine.may_die()
        snapshot = self.snapshot() if seen.reading else None
        self.phase_history.on_reading(seen.reading, knows_time=bool(snapshot and snapshot.time_trusted))
        if snapshot and snapshot.phases != self.booked_phases:
            self.booked_phases = snapshot.phases
            self.on_other_phases(self)
        self._on_fallback |= bool(snapshot and snapshot.on_fallback)
        if seen.reading and seen.reading.amps <= seen.offered_amps and snapshot:
            self._on_fallback = snapshot.on_fallback
            held = snapshot.protocol
            if self.basis[1] != held.stamp:
                self.disturbed_s = self._world.time_s
            self.basis = (held.installation, held.stamp)
            self.basis_failsafe = held.failsafe
            utc_s = START_S + self._world.time_s
            if abs(snapshot.utc_s - utc_s) < CLOCK_SKEW_S and not (snapshot.on_fallback and held.fallback_w):
                self.followed_s = utc_s

    def _handle(self, event: LinkEvent) -> None:
        self._inbox.append(event)
        self.step()

    def _check_saved(self, message: Publish) -> None:
        if message.topic.endswith("request") and b"confirm" in message.payload[:20]:
            sent = codec.unpack(message.payload, Hello, Request, Confirm)
            if isinstance(sent, Confirm) and (self.disk.stamp if self.disk else Stamp()) < sent.stamp:
                raise BreachError(f"promise 3: {self.name} confirmed a grant that is not on its disk")

    def _on_power(self, _time_s: float, watts: float) -> None:
        self._world.draw_w += watts - self.draw_w
        self.draw_w = watts
