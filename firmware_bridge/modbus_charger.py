"""The driver for any charger that a profile describes."""

import math
from dataclasses import replace

from firmware_bridge.bus import Bus
from firmware_bridge.charger import MIN_AMPS, Box, ChargerError, Clock, Job, Kept, Reading, RefusedError, State, Supply
from firmware_bridge.profile import MAX_AMPS, Profile, Setting, Write
from firmware_bridge.registers import Block, Register, blocks

_LONGEST_WATCHDOG_S = 240.0  # a longer one is no use at a slot's edge
_RECOVER_S = 30.0
_REFRESH_S = 240.0


class ModbusCharger:
    def __init__(self, bus: Bus, unit: int, profile: Profile, watchdog_s: float, supply: Supply, clock: Clock) -> None:
        self._bus, self._unit, self._profile, self._supply, self._clock = bus, unit, profile, supply, clock
        self._watchdog_s, self._settings = watchdog_s, dict(profile.settings)
        state = profile.readings.get("state") or profile.settings["enable"].read
        meter = map(profile.readings.get, ("volts", "power_w", "energy_kwh"))
        self._polled = (state, *meter, *profile.currents_amps)
        self._span = profile.span
        self._poll = blocks(self._polled, self._span)
        self._amps, self._enabled = 0.0, False
        self._idle, self._refresh_s = False, -math.inf
        self._written_amps: float | None = None
        self._kept: dict[str, float | None] = {}  # the watchdog's settings, as read back after arming
        self._stored: set[Write] = set()
        self._request_s = self._write_s = self._change_s = self._recover_s = self._fed_s = -math.inf
        self._paced = bool(profile.pace.request_s or profile.pace.write_s)

    def stop(self) -> None:
        self._amps, self._enabled = 0.0, False
        name = "enable" if "enable" in self._settings else "setpoint"
        self._send(self._settings[name], self._value(name))

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        self._amps = amps
        if "setpoint" in self._settings:
            yield from self._write("setpoint")
        if "enable" in self._settings and (afresh or not self._enabled):
            yield from self._write("enable")
            self._enabled = True

    def arm(self) -> Job[Box]:
        yield from self._learn_scale()
        for write in self._profile.startup:
            yield from self._write(write)
        box = yield from self.survey()
        if "timeout" in self._kept and not self._kept["timeout"]:
            raise ChargerError("the charger does not keep its watchdog settings, so it gets no current")
        return box

    def survey(self) -> Job[Box]:
        profile = self._profile
        names = [name for name in ("timeout", "failsafe") if name in self._settings]
        registers = [self._settings[name].read for name in names]
        *kept, rating_amps, boot_amps = yield from self._values(
            [*registers, profile.readings.get("rating_amps"), profile.readings.get("boot_amps")]
        )
        self._kept = dict(zip(names, kept, strict=True))
        if "rating_amps" in profile.readings and (rating_amps or 0) < MIN_AMPS:
            raise ChargerError(f"the charger says that it gives under {MIN_AMPS:g} A: check its switches")
        most_amps = rating_amps or self._supply.amps
        watchdog_s = self._kept.get("timeout", self._watchdog_s if profile.has_watchdog else 0.0) or 0.0
        failsafe = self._kept.get("failsafe", 0.0)
        if (profile.keeps_code is not None and failsafe == profile.keeps_code) or watchdog_s > _LONGEST_WATCHDOG_S:
            watchdog_s = 0.0
        if profile.stops_code is not None and failsafe == profile.stops_code:
            failsafe = 0.0
        if boot_amps is None and not (profile.boots_on or "boot_amps" in profile.readings):
            boot_amps = 0.0
        return Box(
            rating_amps=min(rating_amps or MAX_AMPS, profile.most_amps),
            watchdog_s=watchdog_s,
            failsafe_amps=_usable(failsafe, most_amps),
            boot_amps=_usable(boot_amps, most_amps),
            needs_heartbeat=bool(profile.heartbeat),
            advice=profile.advice,
            lapsed=self._kept.get("timeout") == 0 and not self._settings["timeout"].written,
        )

    def feed(self) -> Job[None]:
        if self._clock() - self._fed_s >= min(self._watchdog_s, self._kept.get("timeout") or math.inf) / 5:
            for write in self._profile.heartbeat:
                yield from self._write(write)
            self._fed_s = self._clock()

    def read(self) -> Job[Reading]:
        try:
            code, volts, power_w, kwh, *currents = yield from self._read(self._poll, len(self._polled))
        except RefusedError:
            if not self._span:
                raise
            exact = blocks(self._polled, 0)
            code, volts, power_w, kwh, *currents = yield from self._read(exact, len(self._polled))
            self._poll, self._span = exact, 0
        state = self._profile.states.get(-1 if code is None else int(code), State.FAULT)
        if state is None or state is State.FAULT:
            state = yield from self._unclear_state(code, state)
        self._idle = state is State.UNPLUGGED
        if self._polled[1] and not volts and not any(currents):
            currents, power_w, kwh = [], None, None  # no meter is fitted
        return self._supply.reading(state, currents, power_w, kwh, self._amps)

    def holds(self) -> Job[Kept]:
        if self._idle and self._clock() >= self._refresh_s:
            # A reboot can leave nothing to see but a lost start-up write, such as the one against standby.
            self._refresh_s = self._clock() + _REFRESH_S
            for write in self._profile.startup:
                if isinstance(write, Write) and not write.stored:
                    yield from self._write(write)
        expected = {
            # One that cannot be set may count down.
            name: value
            for name, value in self._kept.items()
            if name == "failsafe" or self._settings[name].written
        }
        for name in ("setpoint", "enable"):
            setting = self._settings.get(name)
            matters = name == "enable" or self._amps or "enable" not in self._settings
            if matters and setting and setting.written and setting.read:
                expected[name] = setting.written.decode(setting.written.encode(self._value(name)))
        try:
            values = yield from self._values([self._settings[name].read for name in expected])
        except RefusedError:
            unsure = expected.keys() - self._kept.keys()
            if not unsure:
                raise
            # On some firmware they are write-only. The meter still shows a lost setpoint.
            self._settings |= {name: replace(self._settings[name], read=None) for name in unsure}
            return Kept(False, restarted=True)
        shown = dict(zip(expected, values, strict=True))
        if shown.get("enable") and "setpoint" not in shown and "setpoint" in self._settings:
            shown["setpoint"] = (yield from self._values([self._settings["setpoint"].read]))[0]
        return Kept(all(map(_same, values, expected.values())), self._shown_amps(shown), self._is_disarmed(shown))

    def advice(self) -> str:
        return ""

    def close(self) -> None:
        self._bus.close()

    def _shown_amps(self, shown: dict[str, float | None]) -> float | None:
        amps = shown.get("setpoint")
        if shown.get("enable") is None:
            return 0.0 if amps is not None and (amps < MIN_AMPS - 0.1 or _same(amps, self._profile.off_amps)) else amps
        if not shown["enable"]:
            return 0.0
        # Beside an enable, a setpoint of 0 may mean no limit.
        return amps or (self._amps if amps is None else 0.0) or self._supply.amps

    def _is_disarmed(self, shown: dict[str, float | None]) -> bool:
        if "failsafe" in shown and not _same(shown["failsafe"], self._kept["failsafe"]):
            return True
        # One that counts down may have been read a moment after it was fed.
        return "timeout" in shown and not 0 < (shown["timeout"] or 0) <= max(
            self._watchdog_s, self._kept["timeout"] or 0
        )

    def _unclear_state(self, code: float | None, state: State | None) -> Job[State]:
        profile = self._profile
        if "state" not in profile.readings:
            return State.CHARGING if code else State.PLUGGED  # a contactor cannot see the car
        if state is None:
            cable, error = yield from self._values([profile.readings["cable"], profile.readings.get("error")])
            if not error and cable is not None:
                return State.PLUGGED if cable in profile.cable_codes else State.UNPLUGGED
        # Only once a setpoint is in force, which a probe never writes.
        elif code in profile.recover and self._write_s > -math.inf and self._clock() >= self._recover_s:
            self._recover_s = self._clock() + _RECOVER_S
            yield from self._write(profile.recover[int(code or 0)])
        return State.FAULT

    def _learn_scale(self) -> Job[None]:
        if self._profile.fine is None or "setpoint" not in self._settings:
            return
        flag, scale, firmware, least = self._profile.fine
        fine, version = yield from self._values([flag, firmware])
        usual = self._settings["setpoint"] = self._profile.settings["setpoint"]
        if fine and (version or 0) >= least and usual.written:
            written, read = replace(usual.written, scale=scale), usual.read and replace(usual.read, scale=scale)
            self._settings["setpoint"] = Setting(written, usual.function, read)

    def _value(self, name: str) -> float:
        if name == "setpoint":
            # Where an enable pauses, the setpoint stays a real limit: on some boxes 0 means none.
            return self._amps or (
                self._profile.traits.min_amps if "enable" in self._settings else self._profile.off_amps
            )
        return {"enable": float(self._amps > 0), "timeout": self._watchdog_s, "failsafe": 0.0}[name]

    def _write(self, write: Write | str) -> Job[None]:
        if isinstance(write, Write):
            if write.stored and write.setting.read:
                if _same((yield from self._values([write.setting.read]))[0], write.value):
                    return
            elif write.stored and write in self._stored:
                return
            yield from self._paced_send(write.setting, write.value)
            self._stored.add(write)
            return
        value = self._value(write)
        changes = write == "setpoint" and value != self._written_amps
        while changes and self._clock() < self._change_s:
            if "setpoint" not in self._profile.heartbeat:
                yield from self.feed()
            yield min(self._change_s, self._clock() + 1.0)
        try:
            yield from self._paced_send(self._settings[write], value)
        except RefusedError:
            if write != "failsafe":
                raise
            yield from self._paced_send(self._settings[write], MIN_AMPS)  # the least that some boxes take
        if changes:
            self._written_amps, self._change_s = value, self._clock() + self._profile.pace.change_s

    def _paced_send(self, setting: Setting, value: float) -> Job[None]:
        while self._paced and (due_s := max(self._request_s, self._write_s)) > self._clock():
            yield due_s
        self._send(setting, value)

    def _send(self, setting: Setting, value: float) -> None:
        assert setting.written
        try:
            self._bus.write(self._unit, setting.function, setting.written.address, setting.written.encode(value))
        finally:
            now_s, pace = self._clock(), self._profile.pace
            self._request_s, self._write_s = now_s + pace.request_s, now_s + pace.write_s

    def _values(self, registers: list[Register | None]) -> Job[list[float | None]]:
        return self._read(blocks(registers, None if self._span is None else 0), len(registers))

    def _read(self, reads: list[Block], size: int) -> Job[list[float | None]]:
        values: list[float | None] = [None] * size
        for table, first, count, members in reads:
            while self._paced and self._request_s > self._clock():
                yield self._request_s
            words = self._bus.read(self._unit, table, first, count)
            if self._paced:
                self._request_s = self._clock() + self._profile.pace.request_s
            for index, register in members:
                offset = register.address - first
                values[index] = register.decode(words[offset : offset + register.words])
        return values


def _same(value: float | None, expected: float | None) -> bool:
    return value == expected if value is None or expected is None else abs(value - expected) < 0.005


def _usable(amps: float | None, most_amps: float) -> float:
    """A current that cannot be read counts as all that the box gives; one below the least, as a pause."""
    return most_amps if amps is None or amps > MAX_AMPS else amps if amps >= MIN_AMPS else 0.0
