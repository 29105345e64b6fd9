"""The driver for any charger that a profile describes."""

import math
from dataclasses import replace

from firmware_bridge.charger import (
    MIN_AMPS,
    ChargerError,
    ChargerInfo,
    Job,
    MonoClock,
    ReadBack,
    Reading,
    RefusedError,
    State,
    Supply,
)
from firmware_bridge.modbus.bus import Bus
from firmware_bridge.modbus.meter_scales import Measured, MeterScales
from firmware_bridge.modbus.profile import MAX_AMPS, Profile, Setting, Write
from firmware_bridge.modbus.register_access import RegisterAccess

_LONGEST_WATCHDOG_S = 240.0  # a longer one is no use at a slot's edge
_RECOVER_S = 30.0
_REFRESH_S = 240.0


class ModbusCharger:
    """A `Charger` whose registers, states and start-up writes all come from its `Profile`."""

    def __init__(
        self, bus: Bus, unit: int, profile: Profile, watchdog_s: float, supply: Supply, clock: MonoClock
    ) -> None:
        self._bus = bus
        self._profile = profile
        self._supply = supply
        self._clock = clock
        self._watchdog_s = watchdog_s
        self._settings = dict(profile.settings)
        state = profile.readings.get("state") or profile.settings["enable"].read
        meter = map(profile.readings.get, ("volts", "power_w", "energy_kwh"))
        self._registers = RegisterAccess(bus, unit, profile, (state, *meter, *profile.currents_amps), clock)
        self._scales = MeterScales(supply.volts)
        self._has_meter: bool | None = None  # None until the variants have been looked for
        self._amps = 0.0
        self._enabled = False
        self._idle = False
        self._refresh_s = -math.inf
        self._written_amps: float | None = None
        self._failsafe_amps = profile.missing_failsafe  # for a charger that does not show it
        self._rating_amps: float | None = None
        self._rating_due_s = math.inf
        self._watchdog_settings: dict[str, float | None] = {}  # as read back after arming
        self._stored: set[Write] = set()
        self._change_s = -math.inf
        self._recover_s = -math.inf
        self._fed_s = -math.inf

    def stop(self) -> None:
        self._amps = 0.0
        self._enabled = False
        name = "enable" if "enable" in self._settings else "setpoint"
        self._registers.write_now(self._settings[name], self._value(name))

    def set_amps(self, amps: float, afresh: bool) -> Job[None]:
        self._amps = amps
        if "setpoint" in self._settings:
            yield from self._write("setpoint")
        if "enable" in self._settings and (afresh or not self._enabled):
            yield from self._write("enable")
            self._enabled = True

    def arm(self) -> Job[ChargerInfo]:
        self._registers.look_again()
        yield from self._identify(may_write=True)
        yield from self._learn_scale()
        for write in self._profile.startup:
            yield from self._write(write)
        info = yield from self.survey()
        if "timeout" in self._watchdog_settings and not self._watchdog_settings["timeout"]:
            raise ChargerError("the charger does not keep its watchdog settings, so it gets no current")
        return info

    def survey(self) -> Job[ChargerInfo]:
        profile = self._profile
        rating = self._profile.readings.get("rating_amps")
        if self._has_meter is None:
            yield from self._identify(may_write=False)
        read = {name: self._settings[name].read for name in ("timeout", "failsafe") if name in self._settings}
        *values, self._rating_amps, boot_amps = yield from self._registers.values(
            *read.values(), rating, profile.readings.get("boot_amps")
        )
        self._watchdog_settings = {
            name: value for name, value in zip(read, values, strict=True) if not self._registers.lacks(read[name])
        }
        rating_amps = self._rating_amps if (self._rating_amps or 0) >= MIN_AMPS else None
        if rating and not (rating_amps or rating.optional):
            raise ChargerError(f"the charger says that it gives under {MIN_AMPS:g} A: check its switches")
        if rating and rating.optional:
            self._rating_due_s = self._clock() + _REFRESH_S
        most_amps = (
            max(rating_amps or 0, self._supply.amps) if rating and rating.optional else rating_amps or self._supply.amps
        )
        fixed_s = self._watchdog_s if profile.has_watchdog and "timeout" not in read else 0.0
        watchdog_s = self._watchdog_settings.get("timeout", fixed_s) or 0.0
        slow_s = watchdog_s if watchdog_s > _LONGEST_WATCHDOG_S else 0.0
        failsafe = self._watchdog_settings.get("failsafe", self._failsafe_amps if "failsafe" in read else 0.0)
        if (profile.keeps_code is not None and failsafe == profile.keeps_code) or slow_s:
            watchdog_s = 0.0
        if profile.stops_code is not None and failsafe == profile.stops_code:
            failsafe = 0.0
        if boot_amps is None and not (profile.boots_on or "boot_amps" in profile.readings):
            boot_amps = 0.0
        return ChargerInfo(
            rating_amps=min(rating_amps or MAX_AMPS, profile.most_amps),
            watchdog_s=watchdog_s,
            failsafe_amps=_usable(failsafe, most_amps),
            boot_amps=_usable(boot_amps, most_amps),
            needs_heartbeat=bool(profile.heartbeat),
            advice=self._failsafe_advice(slow_s, lacks_settings=len(self._watchdog_settings) < len(read)),
            lapsed=self._watchdog_settings.get("timeout") == 0 and not self._settings["timeout"].written,
            slow_watchdog_s=slow_s,
            lacks_watchdog="timeout" in read.keys() - self._watchdog_settings.keys(),
        )

    def feed(self) -> Job[None]:
        if self._clock() - self._fed_s >= min(self._watchdog_s, self._watchdog_settings.get("timeout") or math.inf) / 5:
            for write in self._profile.heartbeat:
                yield from self._write(write)
            self._fed_s = self._clock()

    def read(self) -> Job[Reading]:
        if self._has_meter is None:
            yield from self._identify(may_write=False)
        code, volts, power_w, kwh, *currents = yield from self._registers.poll()
        state = self._profile.states.get(-1 if code is None else int(code), State.FAULT)
        if state is None or state is State.FAULT:
            state = yield from self._unclear_state(code, state)
        if self._idle and state is not State.UNPLUGGED and self._rating_due_s < math.inf:
            self._rating_due_s = -math.inf  # a car has come, and some chargers include its cable in their rating
        self._idle = state is State.UNPLUGGED
        measured: Measured = (), None, None
        if self._has_meter and (volts or any(currents) or self._registers.lacks(self._profile.readings.get("volts"))):
            measured = self._scales.believed(volts, (currents, power_w, kwh))
        return self._supply.reading(state, *measured, self._amps)

    def holds(self) -> Job[ReadBack]:
        if self._idle and self._clock() >= self._refresh_s:
            # A reboot can leave nothing to see but a lost start-up write, such as the one against standby.
            self._refresh_s = self._clock() + _REFRESH_S
            for write in self._profile.startup:
                if isinstance(write, Write) and not write.stored:
                    yield from self._write(write)
        expected = {
            # A timeout that cannot be set may count down, so it is not compared.
            name: value
            for name, value in self._watchdog_settings.items()
            if name == "failsafe" or self._settings[name].written
        }
        for name in ("setpoint", "enable"):
            setting = self._settings.get(name)
            matters = name == "enable" or self._amps or "enable" not in self._settings
            if matters and setting and setting.written and setting.read:
                expected[name] = setting.written.decode(setting.written.encode(self._value(name)))
        shown = yield from self._read_back(*expected)
        intact = all(_same(value, expected[name]) for name, value in shown.items())
        if shown.get("enable") and "setpoint" in self._settings.keys() - expected.keys():
            shown |= yield from self._read_back("setpoint")
        if intact and (yield from self._has_other_rating()):
            return ReadBack(False, self._shown_amps(shown), restarted=True)
        return ReadBack(intact, self._shown_amps(shown), self._is_disarmed(shown))

    def advice(self) -> str:
        return self._scales.advice

    def close(self) -> None:
        self._bus.close()

    def _identify(self, may_write: bool) -> Job[None]:
        """Look for the profile's variants: refuse one that cannot be driven, and note one that has no meter."""
        variants = self._profile.variants
        values = yield from self._registers.values(*(variant.register for variant in variants))
        found = [variant for variant, value in zip(variants, values, strict=True) if variant.matches(value)]
        for variant in found:
            if variant.stop and may_write:
                yield from self._write(variant.stop)
            if variant.refusal:
                raise RefusedError(variant.refusal)
        self._has_meter = not any(variant.no_meter for variant in found)

    def _failsafe_advice(self, slow_s: float, lacks_settings: bool) -> str:
        if lacks_settings:
            return "Its firmware lacks a setting of the watchdog: see whether there is a newer one."
        if not slow_s:
            return self._profile.advice
        slow = (
            f"Its watchdog, or validity time, is {slow_s:.0f} s, and one over {_LONGEST_WATCHDOG_S:g} s counts as none"
        )
        return f"{slow}: set it to {self._watchdog_s:g} s. {self._profile.advice}".strip()

    def _read_back(self, *names: str) -> Job[dict[str, float | None]]:
        """Read these settings, leaving out those that the charger does not show.

        On some firmware the setpoint is only for writing; the meter then stands in.
        """
        registers = [self._settings[name].read for name in names]
        registers = [
            register and replace(register, optional=True) if name in ("setpoint", "enable") else register
            for name, register in zip(names, registers, strict=True)
        ]
        values = yield from self._registers.values(*registers)
        rows = zip(names, registers, values, strict=True)
        return {name: value for name, register, value in rows if not self._registers.lacks(register)}

    def _has_other_rating(self) -> Job[bool]:
        if self._clock() < self._rating_due_s:
            return False
        if (yield from self._registers.values(self._profile.readings["rating_amps"])) != [self._rating_amps]:
            return True
        self._rating_due_s = self._clock() + _REFRESH_S
        return False

    def _shown_amps(self, shown: dict[str, float | None]) -> float | None:
        amps = shown.get("setpoint")
        if shown.get("enable") is None:
            return 0.0 if amps is not None and (amps < MIN_AMPS - 0.1 or _same(amps, self._profile.off_amps)) else amps
        if not shown["enable"]:
            return 0.0
        # Beside an enable, a setpoint of 0 may mean no limit.
        return amps or (self._amps if amps is None else 0.0) or self._supply.amps

    def _is_disarmed(self, shown: dict[str, float | None]) -> bool:
        if "failsafe" in shown and not _same(shown["failsafe"], self._watchdog_settings["failsafe"]):
            return True
        # A timeout that counts down may have been read a moment after it was fed.
        return "timeout" in shown and not 0 < (shown["timeout"] or 0) <= max(
            self._watchdog_s, self._watchdog_settings["timeout"] or 0
        )

    def _unclear_state(self, code: float | None, state: State | None) -> Job[State]:
        profile = self._profile
        if "state" not in profile.readings:
            return State.CHARGING if code else State.PLUGGED  # a contactor cannot see the car
        if state is None:
            cable, error = yield from self._registers.values(profile.readings["cable"], profile.readings.get("error"))
            if not error and cable is not None:
                return State.PLUGGED if cable in profile.cable_codes else State.UNPLUGGED
        # Recover from a fault only once a setpoint is in force, which a probe never writes.
        elif code in profile.recover and self._registers.has_written and self._clock() >= self._recover_s:
            self._recover_s = self._clock() + _RECOVER_S
            yield from self._write(profile.recover[int(code or 0)])
        return State.FAULT

    def _learn_scale(self) -> Job[None]:
        """Write the setpoint in finer steps, if this charger and its firmware take them."""
        if self._profile.fine is None or "setpoint" not in self._settings:
            return
        flag, scale, firmware, least = self._profile.fine
        fine, version = yield from self._registers.values(flag, firmware)
        usual = self._profile.settings["setpoint"]
        self._settings["setpoint"] = usual
        if fine and (version or 0) >= least and usual.written:
            written = replace(usual.written, scale=scale)
            read = usual.read and replace(usual.read, scale=scale)
            self._settings["setpoint"] = Setting(written, usual.function, read)

    def _value(self, name: str) -> float:
        """What a setting should hold now."""
        if name == "setpoint":
            # Where an enable pauses, the setpoint stays a real limit: on some chargers 0 means none.
            return self._amps or (
                self._profile.traits.min_amps if "enable" in self._settings else self._profile.off_amps
            )
        return {"enable": float(self._amps > 0), "timeout": self._watchdog_s, "failsafe": 0.0}[name]

    def _write(self, write: Write | str) -> Job[None]:
        setting = write.setting if isinstance(write, Write) else self._settings[write]
        try:
            yield from self._write_value(write) if isinstance(write, Write) else self._write_setting(write)
        except RefusedError:
            if not (setting.written and setting.written.optional):
                raise

    def _write_value(self, write: Write) -> Job[None]:
        value = write.value
        written = write.setting.written
        read = write.setting.read
        if write.stored and read and _same((yield from self._registers.values(read))[0], value):
            return
        if write.stored and self._registers.lacks(read) and write in self._stored:
            return
        if written and written.mask:
            (word,) = yield from self._registers.values(replace(written, mask=0))
            if word is None:
                return
            value = int(word) & ~written.mask | int(value) & written.mask
        yield from self._registers.write(write.setting, value)
        self._stored.add(write)

    def _write_setting(self, name: str) -> Job[None]:
        value = self._value(name)
        changes = name == "setpoint" and value != self._written_amps
        while changes and self._clock() < self._change_s:
            if "setpoint" not in self._profile.heartbeat:
                yield from self.feed()
            yield min(self._change_s, self._clock() + 1.0)
        try:
            yield from self._registers.write(self._settings[name], value)
        except RefusedError:
            if name != "failsafe":
                raise
            value = MIN_AMPS  # the least that some chargers take
            yield from self._registers.write(self._settings[name], value)
        if name == "failsafe":
            self._failsafe_amps = value
        if changes:
            self._written_amps = value
            self._change_s = self._clock() + self._profile.pace.change_s


def _same(value: float | None, expected: float | None) -> bool:
    return value == expected if value is None or expected is None else abs(value - expected) < 0.005


def _usable(amps: float | None, most_amps: float) -> float:
    """A current that cannot be read counts as all that the charger gives; one below the least, as a pause."""
    return most_amps if amps is None or amps > MAX_AMPS else amps if amps >= MIN_AMPS else 0.0
