"""The agent's decisions against an aggregator that is late, repeats itself or says nothing."""

from dataclasses import replace
from datetime import time

import pytest

from agent.core import Agent
from agent.driver.reports import live_status
from agent.effects import Save
from agent.settings import Settings
from agent.state import AgentState
from firmware_bridge.charger import Reading, State, Traits
from firmware_bridge.control.loop import Observation
from tests.files import BERLIN, at
from valleyfill.model.battery import Battery
from valleyfill.model.limits import FailsafeReserve
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Booking, Grid, Now
from valleyfill.model.trips import Schedule, Trip
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Connected, Publish, Received
from valleyfill.protocol.messages import Busy, Confirm, Grant, Hello, Prices, Request, Stamp

START_S = at("22:05")
SLOT = Grid().slot_at(START_S)
SETTINGS = Settings("van", BERLIN, Battery(50, 0.2), max_amps=16, w_per_amp=230, traits=Traits(0.1, 15))
SCHEDULE = Schedule((Trip(time(7), days=frozenset(range(7)), charge_to=0.8),))
FULL_POWER = Booking({SLOT: 3680, SLOT + 1: 2300})


class LoneAgent:
    """A core whose test plays the aggregator, the charger and the disk."""

    def __init__(self, state=None, boot_id="boot", wall_error_s=0, settings=SETTINGS):
        self.agent = Agent(settings, SCHEDULE, state or AgentState("abc", "owner"), boot_id, cluster=0)
        self.mono_s = 0.0
        self.wall_error_s = wall_error_s
        self.sent = []
        self.disk_works = True
        self.meter(0)

    @property
    def now(self):
        return Now(START_S + self.mono_s + self.wall_error_s, self.mono_s)

    def snapshot(self):
        return self.agent.snapshot(self.now)

    def step(self, seconds=0.0):
        self.mono_s += seconds
        while effects := self.agent.step(self.now):
            for effect in effects:
                if isinstance(effect, Save) and self.disk_works:
                    self.saved = codec.unpack(codec.pack(effect.state), AgentState)
                    self.agent.on_saved(effect.state)
                elif isinstance(effect, Publish) and effect.topic.endswith("request"):
                    self.sent.append(codec.unpack(effect.payload, Hello, Request, Confirm))
        return self.agent.granted_amps(self.now)

    def meter(self, amps):
        self.agent.on_charger(Observation(Reading(State.CHARGING, amps, amps * 230, 0.0), amps, amps, 16), self.now)
        return self.step()

    def connect(self):
        self.agent.on_link(Connected(), self.now)
        self.step()

    def grant(self, stamp, booking, nonce=0, confirm=False, installation="abc", **more):
        grant = Grant(
            installation=installation,
            stamp=stamp,
            seq=0,
            nonce=nonce,
            taken=False,
            time_s=START_S + self.mono_s,
            grid=Grid(),
            booking=booking,
            room_w=(),
            confirm=confirm,
        )
        grant = replace(grant, **more)
        self.agent.on_link(Received("vehicle/van/grant", codec.pack(grant)), self.now)
        return self.step()

    def busy(self, retry_s):
        self.agent.on_link(Received("vehicle/van/grant", codec.pack(Busy(retry_s))), self.now)
        return self.step()

    @staticmethod
    def flat_prices(time_s):
        grid = Grid(900, 140)
        tariff = (0.2,) * grid.slots
        zeros = (0.0,) * grid.slots
        return Prices(
            clusters_version=1,
            time_s=time_s,
            grid=grid,
            adjusted=tariff,
            tariff=tariff,
            estimated=zeros,
            cap_w=(9000.0,) * grid.slots,
            booked_w=zeros,
            expected_w=zeros,
            spread_s=0.0,
        )

    def confirmed(self):
        return [message.stamp for message in self.sent if isinstance(message, Confirm)]


@pytest.fixture
def charging():
    lone = LoneAgent()
    lone.connect()
    assert lone.grant(Stamp(5, 2), FULL_POWER, nonce=lone.sent[-1].nonce) == 16
    lone.meter(16)
    return lone


def test_only_a_higher_stamp_for_this_installation_is_applied(charging):
    assert charging.grant(Stamp(5, 3), Booking()) == 0
    assert charging.grant(Stamp(5, 2), FULL_POWER) == 0
    assert charging.grant(Stamp(4, 99), FULL_POWER) == 0
    assert charging.grant(Stamp(5, 4), FULL_POWER, installation="twin") == 0
    assert charging.grant(Stamp(6, 1), FULL_POWER) == 16


def test_phases_that_a_request_frees_are_not_drawn_on_though_its_answer_is_lost():
    settings = replace(SETTINGS, w_per_amp=690, phases=3)
    lone = LoneAgent(settings=settings)
    lone.connect()
    booking = Booking({SLOT: 5520, SLOT + 1: 5520})
    assert lone.grant(Stamp(5, 2), booking, nonce=lone.sent[-1].nonce, phases=PhaseUse(690, 690)) == 8
    lone.agent.on_link(Received("prices", codec.pack(lone.flat_prices(START_S))), lone.now)

    def draw_on(*phases):
        reading = Reading(State.CHARGING, 8, 8 * 230 * len(phases), 0.0, len(phases), on_phases=phases)
        lone.agent.on_charger(Observation(reading, 8, 8, 16), lone.now)
        return lone.step(5)

    for revision in range(3, 43):
        lone.sent.clear()
        draw_on(1)
        asked = lone.sent[-1] if lone.sent else None
        if asked and asked.phases.shown:
            break
        if asked:
            lone.grant(Stamp(5, revision), booking, nonce=asked.nonce, seq=asked.seq, taken=True, phases=asked.phases)
    assert lone.sent[-1].phases.shown == (1,)
    assert LoneAgent(lone.saved, settings=settings).step(lone.mono_s) == 0
    assert draw_on(1, 2, 3) == 0


def test_a_recall_is_confirmed_only_once_the_current_has_fallen(charging):
    charging.grant(Stamp(5, 3), Booking(), confirm=True)
    assert charging.confirmed() == []
    charging.meter(0)
    assert charging.confirmed() == [Stamp(5, 3)]


def test_a_recall_that_could_not_be_saved_is_obeyed_but_not_confirmed(charging):
    charging.disk_works = False
    assert charging.grant(Stamp(5, 3), Booking(), confirm=True) == 0
    charging.meter(0)
    assert charging.confirmed() == []


def test_it_turns_down_before_an_edge_by_the_watchdog_the_skew_and_the_cars_reaction(charging):
    assert [charging.step(seconds) for seconds in (600 - 22.1, 0.2, 900 - 0.2, 0.2)] == [16, 10, 10, 0]


def test_tentative_power_is_not_drawn(charging):
    assert charging.grant(Stamp(5, 3), Booking({}, {SLOT: 3680}, tentative_from=SLOT)) == 0
    assert charging.grant(Stamp(5, 4), Booking({}, {SLOT: 3680}, tentative_from=SLOT + 1)) == 16


def test_an_unanswered_request_is_repeated_unchanged(charging):
    for _ in range(10):
        charging.step(3)
    requests = [replace(message, nonce=0) for message in charging.sent if isinstance(message, Request)]
    assert requests[1:]
    assert all(request == requests[0] for request in requests)


@pytest.mark.parametrize(("retry_s", "waits_s"), [(45, 45), (1e6, 600), (-3, 1)])
def test_a_busy_aggregator_puts_a_question_off_and_changes_no_grant(charging, retry_s, waits_s):
    charging.step(6)
    asked = len(charging.sent)
    held = charging.snapshot().protocol
    assert charging.busy(retry_s) == 16
    charging.step(waits_s - 0.1)
    assert (len(charging.sent), charging.snapshot().protocol) == (asked, held)
    charging.step(0.2)
    assert [replace(again, nonce=0) for again in charging.sent[asked:]] == [replace(charging.sent[asked - 1], nonce=0)]


def test_busy_is_ignored_when_nothing_was_asked(charging):
    charging.step(6)
    charging.grant(Stamp(5, 2), FULL_POWER, nonce=charging.sent[-1].nonce, taken=True)
    due_s = charging.agent._parts.booking_client.due_s
    charging.busy(5)
    assert charging.agent._parts.booking_client.due_s == due_s


def test_after_a_restart_the_grant_holds_only_if_the_time_is_known(charging):
    assert LoneAgent(charging.saved, wall_error_s=-1e9).step() == 16
    rebooted = LoneAgent(charging.saved, boot_id="another")
    assert rebooted.step() == 0
    rebooted.agent.on_kernel_clock(True, rebooted.now)
    assert rebooted.step() == 16


def test_the_aggregators_time_counts_only_in_a_prompt_answer():
    lone = LoneAgent(wall_error_s=-7200)
    lone.connect()
    assert lone.grant(Stamp(5, 2), FULL_POWER) == 0
    lone.mono_s += 2.5
    assert lone.grant(Stamp(5, 2), FULL_POWER, nonce=lone.sent[-1].nonce) == 0
    lone.step(20)  # it asks again by itself
    assert lone.grant(Stamp(5, 2), FULL_POWER, nonce=lone.sent[-1].nonce) == 16


def test_a_grant_by_another_clock_waits_for_that_clocks_time(charging):
    later = Booking({SLOT + 4: 2300})
    charging.step(2)
    charging.grant(Stamp(5, 2), FULL_POWER, nonce=charging.sent[-1].nonce, taken=True)
    stepped = {"clock": 1, "synchronised": False, "time_s": START_S + 3602, "confirm": True}
    assert charging.grant(Stamp(5, 3), later, **stepped) == 16
    assert charging.confirmed() == []
    assert charging.grant(Stamp(5, 3), later, nonce=charging.sent[-1].nonce, **stepped) == 10


def test_after_a_reboot_the_kernel_counts_with_the_aggregators_known_error():
    lone = LoneAgent(wall_error_s=-7200)
    lone.agent.on_kernel_clock(True, lone.now)
    lone.connect()
    lone.grant(Stamp(5, 2), FULL_POWER, nonce=lone.sent[-1].nonce, clock=1, synchronised=False)
    rebooted = LoneAgent(lone.saved, boot_id="another", wall_error_s=-7200)
    rebooted.agent.on_kernel_clock(True, rebooted.now)
    assert rebooted.step() == 16


def test_a_day_after_the_last_answer_it_keeps_further_from_the_edges(charging):
    charging.grant(Stamp(5, 3), Booking({SLOT + 96: 3680}))
    assert [charging.step(seconds) for seconds in (86_400 + 600 - 30.1, 0.3)] == [16, 0]


def test_f16_a_clock_that_says_1970_books_nothing_and_its_jump_counts_for_nothing(charging):
    woken = LoneAgent(charging.saved, boot_id="another", wall_error_s=-START_S)
    assert woken.step(300) == 0
    assert "not trusted" in live_status.status(woken.snapshot(), [])["reason"]
    assert woken.snapshot().protocol.booking == FULL_POWER
    woken.wall_error_s = 0
    woken.agent.on_kernel_clock(True, woken.now)
    assert woken.step() == 16
    assert (woken.sent, woken.snapshot().car.stored.best_kwh) == ([], charging.saved.car.soc_kwh)


def test_with_no_time_it_draws_only_its_fallback(charging):
    charging.grant(Stamp(5, 3), FULL_POWER, failsafe=FailsafeReserve(1840), fallback_w=1840)
    woken = LoneAgent(charging.saved, boot_id="another", wall_error_s=-START_S)
    assert [woken.step(seconds) for seconds in (59, 2)] == [0, 8]


@pytest.mark.parametrize(("age_h", "estimated"), [(5, False), (72, True)])
def test_f18_retained_prices_are_judged_by_the_times_in_them(charging, age_h, estimated):
    prices = charging.flat_prices(START_S - age_h * 3600)
    charging.agent.on_link(Received("prices/0", codec.pack(prices), retained=True), charging.now)
    charging.step()
    assert {slot["estimated"] for slot in live_status.live_plan(charging.snapshot())["slots"]} == {estimated}


@pytest.mark.parametrize("step_s", [300, -300])
def test_a_step_of_the_clock_is_not_time_in_which_the_car_refused(step_s):
    lone = LoneAgent()
    lone.connect()
    assert lone.grant(Stamp(5, 2), FULL_POWER, nonce=lone.sent[-1].nonce) == 16
    not_yet_drawing = Observation(Reading(State.CHARGING, 0, 0, 0.0), 16, 16, 16)
    lone.agent.on_charger(not_yet_drawing, lone.now)
    lone.connect()
    lone.grant(Stamp(5, 3), FULL_POWER, nonce=lone.sent[-1].nonce, time_s=START_S + step_s, clock=1)
    for seconds, refusals in ((170, 0), (20, 1)):
        lone.step(seconds)
        lone.agent.on_charger(not_yet_drawing, lone.now)
        assert lone.snapshot().car.refusals == refusals
