"""The driver for any charger that a profile describes."""

from collections.abc import Iterable

from firmware_bridge.charger import MIN_AMPS, ChargerError, Reading, State
from firmware_bridge.modbus import Bus, RefusedError
from firmware_bridge.profile import Profile, Register

_BRIDGED_WORDS = 8  # unlisted registers that one read may span, to save a request

_Block = tuple[str, int, int, list[Register]]


class ModbusCharger:
    def __init__(self, bus: Bus, profile: Profile, watchdog_s: float) -> None:
        self._bus, self._profile, self._watchdog_s = bus, profile, watchdog_s
        self._polled = (profile.state, *profile.currents_amps, profile.power_w, profile.energy_kwh)
        self._poll = _blocks(self._polled, _BRIDGED_WORDS)
        self._settings = _blocks((profile.timeout_s, profile.failsafe_amps, profile.setpoint_amps), 0)

    def set_amps(self, amps: float) -> None:
        self._write(self._profile.setpoint_amps, amps)

    def arm(self) -> float:
        profile = self._profile
        for register, value in (*profile.startup, (profile.timeout_s, self._watchdog_s), (profile.failsafe_amps, 0)):
            self._write(register, value)
        if not self._watchdog_armed(self._read(self._settings)):
            raise ChargerError("the charger does not keep its watchdog settings, so it gets no current")
        rating_amps = self._read(_blocks([profile.rating_amps], 0))[profile.rating_amps]
        if rating_amps is None or rating_amps < MIN_AMPS:
            raise ChargerError(f"the charger says that it gives under {MIN_AMPS:g} A: check its switches")
        return rating_amps

    def read(self) -> Reading:
        profile = self._profile
        try:
            values = self._read(self._poll)
        except RefusedError:
            exact = _blocks(self._polled, 0)
            values, self._poll = self._read(exact), exact
        currents = [amps for register in profile.currents_amps if (amps := values[register]) is not None]
        if not currents:
            raise ChargerError("the charger reports no current")
        state = profile.states.get(int(values[profile.state] or 0), State.FAULT)
        return Reading(state, max(currents), values[profile.power_w] or 0.0, values[profile.energy_kwh])

    def holds(self, amps: float) -> bool:
        values = self._read(self._settings)
        return self._watchdog_armed(values) and _near(values[self._profile.setpoint_amps], amps)

    def close(self) -> None:
        self._bus.close()

    def _watchdog_armed(self, values: dict[Register, float | None]) -> bool:
        profile = self._profile
        return _near(values[profile.timeout_s], self._watchdog_s) and _near(values[profile.failsafe_amps], 0)

    def _write(self, register: Register, value: float) -> None:
        self._bus.write(register.address, register.encode(value))

    def _read(self, blocks: list[_Block]) -> dict[Register, float | None]:
        values = {}
        for table, first, end, registers in blocks:
            words = self._bus.read(table, first, end - first)
            for register in registers:
                offset = register.address - first
                values[register] = register.decode(words[offset : offset + register.words])
        return values


def _near(value: float | None, expected: float) -> bool:
    return value is not None and abs(value - expected) < 0.01


def _blocks(registers: Iterable[Register], bridged_words: int) -> list[_Block]:
    """Neighbouring registers, merged into one read each."""
    blocks: list[_Block] = []
    for register in sorted(registers, key=lambda register: (register.table, register.address)):
        first, members = register.address, list[Register]()
        if blocks and blocks[-1][0] == register.table and register.address - blocks[-1][2] <= bridged_words:
            _, first, _, members = blocks.pop()
        blocks.append((register.table, first, register.address + register.words, [*members, register]))
    return blocks
