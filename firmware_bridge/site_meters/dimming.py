"""The grid operator's dimming signal: a contact that is read over Modbus, or an MQTT topic."""

import math
from dataclasses import dataclass

from firmware_bridge.address import Address
from firmware_bridge.charger import RefusedError
from firmware_bridge.site_meters.buses import Buses
from firmware_bridge.site_meters.measurement import MOST_WATTS, MeterError, Signal, number
from firmware_bridge.site_meters.topic_meter import json_in

_FIRST_MESSAGE_S = 5.0
_STATES = {"1": True, "on": True, "true": True, "0": False, "off": False, "false": False}


@dataclass(frozen=True, slots=True)
class Contact:
    """Where a contact is wired."""

    address: Address
    table: str  # "discrete" or "coil"
    number: int
    dim_when: bool


@dataclass(frozen=True, slots=True)
class SignalTopic:
    """Where the signal is published."""

    topic: str
    dim_when: bool  # for a bare state; JSON says itself whether it is active


class ContactReader:
    poll_s = 0.5

    def __init__(self, contact: Contact, buses: Buses) -> None:
        self._contact = contact
        self._bus = buses.to(contact.address)

    def poll(self) -> Signal:
        contact = self._contact
        try:
            (bit,) = self._bus.read(contact.address.unit, contact.table, contact.number, 1)
        except RefusedError:
            what = "coil" if contact.table == "coil" else "discrete input"
            fix = "check its manual, and count from 0"
            raise MeterError(f"{contact.address} has no {what} {contact.number}: {fix}") from None
        return Signal(bool(bit) == contact.dim_when)

    def close(self) -> None:
        self._bus.close()


class TopicSignal:
    """A message stands until the next, and a retained one counts. This does no I/O."""

    _latest: Signal | MeterError
    due_s: float

    def __init__(self, setup: SignalTopic, mono_s: float) -> None:
        self._setup = setup
        self.topics = frozenset([setup.topic])
        self.start_afresh(mono_s)

    def take(self, topic: str, payload: bytes, retained: bool, mono_s: float) -> None:
        self._latest = self._read(payload)
        self.due_s = mono_s

    def start_afresh(self, mono_s: float) -> None:
        """A change may be missed meanwhile, so the last message no longer stands."""
        fix = "have its sender publish it as retained, and check that the broker's ACL lets the aggregator read it"
        self._latest = MeterError(f"nothing has come on {self._setup.topic}: {fix}")
        self.due_s = mono_s + _FIRST_MESSAGE_S

    def poll(self, mono_s: float) -> Signal | MeterError:
        self.due_s = math.inf
        return self._latest

    def _read(self, payload: bytes) -> Signal | MeterError:
        said = json_in(payload)
        place = f"the message on {self._setup.topic}"
        if (state := _state(said.get("active") if isinstance(said, dict) else said)) is None:
            return MeterError(f'{place} is no state: send 1 or 0, on or off, or JSON like {{"active": true}}')
        if not isinstance(said, dict):
            return Signal(state == self._setup.dim_when)
        if not state or said.get("limit_w") is None:
            return Signal(state)
        if (limit_w := number(said["limit_w"], MOST_WATTS)) is None or limit_w < 0:
            return MeterError(f"{place} has a limit_w that is no power: send watts as a plain number, like 4200")
        return Signal(True, limit_w)


def _state(said: object) -> bool | None:
    if isinstance(said, int | float):
        return bool(said) if said in (0, 1) else None
    return _STATES.get(said.strip().lower()) if isinstance(said, str) else None
