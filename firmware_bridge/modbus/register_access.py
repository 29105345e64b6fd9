"""Reads and writes one charger's registers at its pace, and learns which of them it lacks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from firmware_bridge.charger import Job, MonoClock, RefusedError
from firmware_bridge.modbus.bus import DEVICE_FAILURE, Bus, UnservedError
from firmware_bridge.modbus.profile import Profile, Setting
from firmware_bridge.modbus.registers import Block, Register, blocks

_T = TypeVar("_T")
_FAILURES_TO_REFUSE = 3
_FAILURE_GAP_S = 1.0


class RegisterAccess:
    """One charger's registers, read in as few requests as it allows."""

    def __init__(
        self, bus: Bus, unit: int, profile: Profile, polled: Sequence[Register | None], clock: MonoClock
    ) -> None:
        """The first of `polled` is one that every charger of the model has."""
        self._bus = bus
        self._unit = unit
        self._pace = profile.pace
        self._polled = polled
        self._clock = clock
        self._span = profile.span
        self._found: dict[Register, Register | None] = {}  # where a refused one is instead; None if nowhere
        self._poll: list[Block] | None = None
        self._request_s = -math.inf
        self._write_s = -math.inf
        self._paced = bool(profile.pace.request_s or profile.pace.write_s)

    @property
    def has_written(self) -> bool:
        return self._write_s > -math.inf

    def lacks(self, register: Register | None) -> bool:
        return register is None or self._found.get(register, register) is None

    def look_again(self) -> None:
        """Forget which registers were lacking: new firmware may have them."""
        self._found = {register: found for register, found in self._found.items() if found}
        self._poll = None

    def poll(self) -> Job[list[float | None]]:
        return self._read(self._polled)

    def values(self, *registers: Register | None) -> Job[list[float | None]]:
        """Read these registers. None for an optional one that the charger lacks."""
        return self._read(registers)

    def write(self, setting: Setting, value: float) -> Job[None]:
        return self._request(lambda: self.write_now(setting, value), writes=True)

    def write_now(self, setting: Setting, value: float) -> None:
        assert setting.written
        try:
            self._bus.write(self._unit, setting.function, setting.written.address, setting.written.encode(value))
        finally:
            self._request_s = self._clock() + self._pace.request_s
            self._write_s = self._clock() + self._pace.write_s

    def _read(self, registers: Sequence[Register | None]) -> Job[list[float | None]]:
        values: list[float | None] = [None] * len(registers)
        for block in self._blocks(registers):
            table, first, count, members = block
            try:
                words = yield from self._request(partial(self._words, table, first, count))
            except RefusedError:
                if not self._learn(registers, block):
                    raise
                return (yield from self._read(registers))
            for index, register in members:
                offset = register.address - first
                values[index] = register.decode(words[offset : offset + register.words])
        return values

    def _blocks(self, registers: Sequence[Register | None]) -> list[Block]:
        if registers is self._polled and self._poll is not None:
            return self._poll
        found = (
            [register and self._found.get(register, register) for register in registers] if self._found else registers
        )
        if registers is not self._polled:
            return blocks(found, None if self._span is None else 0)
        self._poll = blocks(found, self._span)
        return self._poll

    def _learn(self, registers: Sequence[Register | None], refused: Block) -> bool:
        """Learn from a refused read: split it, try the other table, or do without. False if there is no other way."""
        self._poll = None
        members = refused[3]
        if len(members) > 1 and self._span is not None:
            self._span = 0 if self._span else None
            return True
        for index, register in members:
            listed = registers[index]
            assert listed
            if register.or_table:
                self._found[listed] = replace(register, table=register.or_table, or_table="")
            elif register.optional:
                self._found[listed] = None
            else:
                self._found.pop(listed, None)
                return False
        return True

    def _words(self, table: str, first: int, count: int) -> list[int]:
        try:
            return self._bus.read(self._unit, table, first, count)
        finally:
            if self._paced:
                self._request_s = self._clock() + self._pace.request_s

    def _request(self, send: Callable[[], _T], writes: bool = False) -> Job[_T]:
        """Send a request once the pacing allows.

        Some chargers refuse with the code for a device failure. That counts as a refusal once it recurs while other
        requests work.
        """
        failures = 0
        while True:
            yield from self._turn(writes)
            try:
                return send()
            except UnservedError as error:
                if error.code != DEVICE_FAILURE:
                    raise
                failures += 1
                if failures == _FAILURES_TO_REFUSE:
                    raise RefusedError(str(error)) from None
            yield self._clock() + _FAILURE_GAP_S
            self._words(*self._blocks(self._polled[:1])[0][:3])

    def _turn(self, writes: bool) -> Job[None]:
        while self._paced and (due_s := max(self._request_s, self._write_s if writes else -math.inf)) > self._clock():
            yield due_s
