"""The core has one way in, its events, and one way out, the effects of a step. All others read a frozen snapshot."""

import ast
import dataclasses
import inspect
import pickle
from datetime import date, time, tzinfo
from enum import Enum
from pathlib import Path

import pytest

import agent
from agent.core import Agent
from agent.effects import Save
from agent.state import Notice
from agent.vehicle.driver_commands import ChangeTrip, ChargeNow, SetSoc, SetTank, UndoTripChanges
from tests.agent.protocol.test_client import FULL_POWER, START_S, LoneAgent
from tests.files import at
from valleyfill.model.errors import InputError
from valleyfill.model.slots import Booking
from valleyfill.model.trips import TripChange
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Received
from valleyfill.protocol.messages import Stamp

ROOT = Path(agent.__file__).parent.parent
READERS = {"granted_amps", "longest_poll_s", "due_s", "snapshot"}
COMMANDS = [SetSoc(0.3), ChargeNow(on=True), ChangeTrip(TripChange(at("07:00", 1), at("06:00", 1)))]


@pytest.fixture
def lone():
    """It has a grant, prices, a notice and every kind of change by its driver."""
    lone = LoneAgent()
    lone.connect()
    lone.grant(Stamp(5, 2), FULL_POWER, nonce=lone.sent[-1].nonce)
    lone.agent.on_link(Received("prices/0", codec.pack(lone.flat_prices(START_S))), lone.now)
    lone.agent.on_notices((Notice("plug", "Plug it in."),), just_sent=True)
    for command in COMMANDS:
        lone.agent.on_driver(command, lone.now)
    lone.meter(16)
    return lone


def changeable_parts(value, path="snapshot"):
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:
        for field in dataclasses.fields(value):
            yield from changeable_parts(getattr(value, field.name), f"{path}.{field.name}")
    elif isinstance(value, tuple | frozenset):
        for name, item in value._asdict().items() if hasattr(value, "_asdict") else enumerate(value):
            yield from changeable_parts(item, f"{path}.{name}")
    elif not isinstance(value, int | float | str | Enum | date | time | tzinfo | None):
        yield path


def test_all_that_is_public_is_an_event_the_step_or_a_reader(lone):
    public = {name for name in dir(lone.agent) if not name.startswith("_")}
    events = {name for name in public if name.startswith("on_")}
    assert public - events == {"step", *READERS}
    assert {inspect.signature(getattr(Agent, name)).return_annotation for name in events} == {None}


def test_no_shell_or_simulator_reaches_a_private_part_of_the_core(lone):
    private = {name for name in dir(lone.agent) if name.startswith("_") and not name.startswith("__")}
    found = [
        f"{path}:{node.lineno}"
        for folder in ("agent", "simulator")
        for path in (ROOT / folder).rglob("*.py")
        if "import Agent\n" in (text := path.read_text()) or ".agent" in text
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) != "self"
    ]
    assert found == []


def test_shells_and_simulators_import_nothing_of_the_core_but_the_agent():
    imported = {
        f"{node.module}.{alias.name}"
        for folder in ("agent", "simulator")
        for path in (ROOT / folder).rglob("*.py")
        if path.parent != ROOT / "agent/core"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("agent.core")
        for alias in node.names
    }
    assert imported == {"agent.core.Agent"}


def test_a_snapshot_is_frozen_but_for_power_schedules_which_nobody_changes(lone):
    assert set(changeable_parts(lone.snapshot())) == {
        "snapshot.protocol.booking.firm",
        "snapshot.protocol.booking.optional",
        "snapshot.protocol.drawable",
    }


def test_later_events_leave_a_snapshot_as_it_was(lone):
    snapshot = lone.snapshot()
    copy = pickle.loads(pickle.dumps(snapshot))
    for command in (SetSoc(0.9), ChargeNow(on=False), UndoTripChanges()):
        lone.agent.on_driver(command, lone.now)
    lone.grant(Stamp(5, 3), Booking())
    lone.meter(0)
    assert snapshot == copy != lone.snapshot()


def test_reading_and_a_refused_command_change_nothing(lone):
    before = pickle.dumps(lone.agent)
    for name in READERS:
        getattr(lone.agent, name)(lone.now)
    with pytest.raises(InputError, match="no tank"):
        lone.agent.on_driver(SetTank(0.5), lone.now)
    assert pickle.dumps(lone.agent) == before


def test_a_state_that_is_handed_out_to_be_saved_is_a_copy(lone):
    lone.agent.on_driver(SetSoc(0.5), lone.now)
    (save,) = [effect for effect in lone.agent.step(lone.now) if isinstance(effect, Save)]
    before = lone.snapshot()
    save.state.car.soc_kwh = 0.0
    save.state.driver.charge_now = False
    assert lone.snapshot() == before


def test_a_stop_saves_the_bookings_then_signs_off_and_asks_for_nothing_more(lone):
    lone.agent.on_stop(lone.now)
    (save,) = lone.agent.step(lone.now)
    assert save.state.booking == FULL_POWER
    assert lone.agent.step(lone.now) == [lone.snapshot().presence(online=False)]
    lone.mono_s += 3600
    assert lone.agent.step(lone.now) == []
