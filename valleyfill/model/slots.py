"""Time as numbered UTC slots, and power per slot."""

from dataclasses import dataclass, field
from typing import NamedTuple

HOUR_S = 3600
DAY_S = 86_400
MAX_SLOTS = 5000
MAX_POWER_W = 1_000_000

PowerSchedule = dict[int, int]
"""Whole watts by slot number. A slot that is not in use is left out. Never changed once shared."""


class Now(NamedTuple):
    """One instant on both clocks: slots go by the first, timers by the second."""

    utc_s: float
    mono_s: float


@dataclass(frozen=True, slots=True)
class Grid:
    """The length of a slot, and of the horizon.

    Slot n starts at n * slot_s in Unix time. The horizon is `slots` of them, from the current one.
    """

    slot_s: int = 900
    slots: int = 480

    def __post_init__(self) -> None:
        if not (60 <= self.slot_s <= HOUR_S and 1 <= self.slots <= MAX_SLOTS):
            raise ValueError("slots are out of range")

    def slot_at(self, utc_s: float) -> int:
        return int(utc_s // self.slot_s)

    def end_s(self, utc_s: float) -> int:
        return (self.slot_at(utc_s) + self.slots) * self.slot_s


def upper(a: PowerSchedule, b: PowerSchedule) -> PowerSchedule:
    """The larger of two power schedules in each slot."""
    if a is b or (not a and min(b.values(), default=1) > 0):
        return b
    higher = {slot: watts for slot, watts in b.items() if watts > a.get(slot, 0)}
    return a | higher if higher else a


def plus(a: PowerSchedule, b: PowerSchedule) -> PowerSchedule:
    return a | {slot: watts + a.get(slot, 0) for slot, watts in b.items()} if b else a


def above(a: PowerSchedule, b: PowerSchedule) -> PowerSchedule:
    """What `a` has on top of `b`."""
    return {slot: watts - b.get(slot, 0) for slot, watts in a.items() if watts > b.get(slot, 0)}


def since(power: PowerSchedule, first: int) -> PowerSchedule:
    """A power schedule from slot `first` on."""
    if not power or min(power) >= first:
        return power
    return {slot: watts for slot, watts in power.items() if slot >= first}


def with_slot(power: PowerSchedule, slot: int, watts: int) -> PowerSchedule:
    changed = power | {slot: watts}
    if watts <= 0:
        del changed[slot]
    return changed


@dataclass(frozen=True, slots=True)
class Booking:
    """The power that a vehicle holds: firm, and optional on top of that.

    Optional power from slot `tentative_from` on is tentative: it is held, but may not be drawn.
    """

    firm: PowerSchedule = field(default_factory=dict)
    optional: PowerSchedule = field(default_factory=dict)
    tentative_from: int = field(default=0, metadata={"key": "pencil_from"})

    def total(self) -> PowerSchedule:
        return plus(self.firm, self.optional)

    def total_w(self, slot: int) -> int:
        return self.firm.get(slot, 0) + self.optional.get(slot, 0)

    def drawable(self) -> PowerSchedule:
        if not self.optional:
            return self.firm
        return plus(self.firm, {slot: watts for slot, watts in self.optional.items() if slot < self.tentative_from})

    def since(self, first: int) -> "Booking":
        firm = since(self.firm, first)
        optional = since(self.optional, first)
        return self if firm is self.firm and optional is self.optional else Booking(firm, optional, self.tentative_from)
