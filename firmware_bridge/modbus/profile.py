"""Reads and checks a profile: a Modbus charger's register map, as data. docs/profiles.md describes every key."""

import struct
from dataclasses import dataclass, replace
from typing import Any

from firmware_bridge.address import Line
from firmware_bridge.charger import MIN_AMPS, State, Traits
from firmware_bridge.modbus.registers import FORMATS, Register
from firmware_bridge.profile_table import ProfileTable, load_shipped, shipped

KEYS = (
    *("format", "base", "unit", "line", "framing", "span", "step_amps", "min_amps", "boots_on", "hint", "advice"),
    *("pace", "watchdog", "states", "registers", "startup", "heartbeat", "recover", "variants"),
)
MAX_AMPS = 80
_MOST_SETPOINT_AMPS = 63  # what milliamps in 16 bits allow
_CODING = ("table", "address", "type", "scale", "low_first", "shift", "mask", "none", "block", "optional", "or_table")
_WRITING = ("table", "address", "type", "scale", "low_first", "function", "read", "optional")
_HEARTBEAT = (*(key for key in _WRITING if key != "optional"), "value")
_SETTING = (*_WRITING, "write", "off")
_VARIANT = (*_CODING, "digit", "least", "most", "no_meter", "refuse", "stop")
_READINGS = ("state", "cable", "error", "volts", "power_w", "energy_kwh", "rating_amps", "boot_amps")
_SETTINGS = {"setpoint": "setpoint_amps", "enable": "enable", "timeout": "timeout_s", "failsafe": "failsafe_amps"}
_FINE = ("fine_steps", "firmware")
_STATES = {"unplugged": State.UNPLUGGED, "plugged": State.PLUGGED, "charging": State.CHARGING, "by_cable": None}


@dataclass(frozen=True, slots=True)
class Setting:
    """Where a value is written, and where it is read back. Either may be missing."""

    written: Register | None
    function: int
    read: Register | None


@dataclass(frozen=True, slots=True)
class Write:
    """A fixed value to write: at start-up, as a heartbeat, or to recover from a fault."""

    setting: Setting
    value: float
    stored: bool = False  # wears the charger's memory, so it is written only if it differs


@dataclass(frozen=True, slots=True)
class Variant:
    """A relative of the model that answers the same registers, and is told from it by one value."""

    register: Register
    digit: int  # the decimal digit that counts, from 1 at the left; 0 for the whole value
    least: float
    most: float
    no_meter: bool
    refusal: str  # why it cannot be driven
    stop: Write | None  # leaves a refused one switched off

    def matches(self, value: float | None) -> bool:
        if value is None or not self.digit:
            return value is not None and self.least <= value <= self.most
        digits = str(abs(int(value)))
        return len(digits) >= self.digit and self.least <= int(digits[self.digit - 1]) <= self.most


@dataclass(frozen=True, slots=True)
class Pace:
    """The least gaps that a model needs between requests, between writes, and between changes of current."""

    line_s: float  # between requests on a serial line
    request_s: float
    write_s: float
    change_s: float


@dataclass(frozen=True, slots=True)
class Profile:
    """All that the driver needs to know about one model of Modbus charger."""

    unit: int
    line: Line
    framing: str
    span: int | None  # how many unlisted registers one read may cross; None for one read each
    traits: Traits
    pace: Pace
    watchdog_range_s: tuple[float, float] | None  # None unless it can be set
    has_watchdog: bool
    keeps_code: int | None  # the failsafe value that means "carry on"
    stops_code: int | None
    boots_on: bool  # at a current that cannot be read
    hint: str
    advice: str
    states: dict[int, State | None]  # None where the cable decides
    cable_codes: frozenset[int]
    readings: dict[str, Register]
    currents_amps: tuple[Register, ...]
    settings: dict[str, Setting]
    off_amps: float  # the setpoint that pauses a charger with no enable
    fine: tuple[Register, float, Register | None, int] | None  # flag, scale, firmware, least firmware
    startup: tuple[Write | str, ...]  # a name stands for that setting, at its present value
    heartbeat: tuple[Write | str, ...]
    recover: dict[int, Write]  # by state code
    missing_failsafe: float | None  # what a charger that lacks the register does; None if that is not known
    variants: tuple[Variant, ...]

    @property
    def most_amps(self) -> float:
        written = self.settings["setpoint"].written if "setpoint" in self.settings else None
        return MAX_AMPS if written is None or _fits(written, MAX_AMPS) else _MOST_SETPOINT_AMPS


def parse_profile(values: dict[str, Any]) -> Profile:
    """Check a profile's TOML, laid over its base if it names one. Raises ProfileError."""
    root = ProfileTable(values, KEYS)
    root.check_format()
    if "base" in root:
        base = load_shipped("profiles", root.choice("base", shipped("profiles")))
        base.pop("variants", None)  # a profile that changes a model may be meant for just such a relative
        both = {k: base[k] | v for k, v in values.items() if isinstance(v, dict) and isinstance(base.get(k), dict)}
        root = ProfileTable(base | values | both, KEYS)
    registers = root.table("registers", (*_READINGS, "currents_amps", *_SETTINGS.values(), *_FINE))
    line = root.table("line", ("baud", "parity", "stopbits"))
    pace = root.table("pace", ("line_s", "request_s", "write_s", "change_s", "pause_s", "audit_s"))
    watchdog = root.table("watchdog", ("seconds", "least_s", "most_s", "keeps_code", "stops_code"))
    settings = {
        name: _setting(registers.table(key, (*_SETTING, "if_missing") if name == "failsafe" else _SETTING))
        for name, key in _SETTINGS.items()
        if key in registers
    }
    failsafe = registers.table("failsafe_amps", (*_SETTING, "if_missing"))
    readings = {key: _register(registers.table(key, _CODING)) for key in _READINGS if key in registers}
    states, cable_codes = _states(root.table("states", (*_STATES, "cable")))
    seconds = watchdog.number("seconds", 6, 240, None if watchdog.values else 15)
    settable = "timeout" in settings and settings["timeout"].written
    range_s = (
        (watchdog.number("least_s", 6, seconds, 6), watchdog.number("most_s", seconds, 240, seconds))
        if settable
        else None
    )
    paced = Pace(
        pace.number("line_s", 0, 0.5, 0),
        pace.number("request_s", 0, 1, 0),
        pace.number("write_s", 0, (range_s[0] if range_s else seconds) / 3, 0),
        pace.number("change_s", 0, 30, 0),
    )
    startup = _writes(root, "startup", settings)
    armed = tuple(n for n in ("timeout", "failsafe") if n in settings and settings[n].written and n not in startup)
    currents = [ProfileTable(row, _CODING, "registers.currents_amps") for row in registers.items("currents_amps")]
    profile = Profile(
        unit=root.whole("unit", 0, 255, 1),
        line=Line(
            line.whole("baud", 300, 1_000_000, 9600), line.choice("parity", "NEO", "N"), line.whole("stopbits", 1, 2, 1)
        ),
        framing=root.choice("framing", ("standard", "abl-ascii"), "standard"),
        span=root.whole("span", 0, 100) if "span" in root else None,
        traits=Traits(
            step_amps=root.number("step_amps", 0.01, 10, 1),
            watchdog_s=seconds,
            min_amps=root.number("min_amps", MIN_AMPS, 16, MIN_AMPS),
            pause_s=pace.number("pause_s", 0, 3600, 0),
            change_s=max(paced.change_s, paced.write_s),
            audit_s=pace.number("audit_s", 0, 600, 0),
            sees_car="state" in readings,
        ),
        pace=paced,
        watchdog_range_s=range_s,
        has_watchdog=bool(watchdog.values),
        keeps_code=watchdog.whole("keeps_code", 0, 65535) if "keeps_code" in watchdog else None,
        stops_code=watchdog.whole("stops_code", 0, 65535) if "stops_code" in watchdog else None,
        boots_on=root.flag("boots_on"),
        hint=root.text("hint"),
        advice=root.text("advice"),
        states=states,
        cable_codes=cable_codes,
        readings=readings,
        currents_amps=tuple(map(_register, currents)),
        settings=settings,
        off_amps=registers.table("setpoint_amps", _SETTING).number("off", 0, 1e6, 0),
        fine=_fine(registers),
        startup=startup + armed,
        heartbeat=_writes(root, "heartbeat", settings),
        recover={
            row.whole("state", 0, 65535): _write(row)
            for row in (
                ProfileTable(item, (*_WRITING, "value", "state", "stored"), "recover") for item in root.items("recover")
            )
        },
        missing_failsafe=failsafe.number("if_missing", 0, 65535) if "if_missing" in failsafe else None,
        variants=tuple(_variant(ProfileTable(item, _VARIANT, "variants")) for item in root.items("variants")),
    )
    _check(profile, root, registers)
    return profile


def _check(profile: Profile, root: ProfileTable, registers: ProfileTable) -> None:
    """Check the rules between keys. Each key has already been checked by itself."""
    settings = profile.settings
    readings = profile.readings
    if "setpoint" not in settings and "enable" not in settings:
        raise registers.error("setpoint_amps", "is missing", "Give it, or enable alone for a contactor.")
    if "state" not in readings and ("setpoint" in settings or not settings["enable"].read):
        raise registers.error("state", "is missing", "Only a contactor whose enable can be read may go without.")
    if "state" in readings and State.CHARGING not in profile.states.values():
        raise root.error("states.charging", "is missing", "List the codes in which the car asks for power.")
    if None in profile.states.values() and not ("cable" in readings and profile.cable_codes):
        raise root.error("states.by_cable", "has no cable to go by", "Give registers.cable and states.cable.")
    if len(profile.currents_amps) > 3:
        raise registers.error("currents_amps", "has over three registers", "Give one for each phase.")
    if ("timeout" in settings or "failsafe" in settings or profile.heartbeat) and not profile.has_watchdog:
        raise root.error("watchdog.seconds", "is missing", "Say how long the box waits for its controller.")
    if profile.framing == "abl-ascii" and any(r.table != "holding" for r in readings.values()):
        raise root.error("framing", "has only holding registers", 'Write table = "holding".')
    needed = {key: readings.get(key) for key in ("state", "cable")}
    needed |= {_SETTINGS[name]: settings[name].written for name in ("setpoint", "enable") if name in settings}
    for key, register in needed.items():
        if register and register.optional:
            raise registers.error(f"{key}.optional", "is true", "No box can be driven without it. Remove the key.")
    setpoints = (_MOST_SETPOINT_AMPS, profile.off_amps)
    most = {"setpoint": setpoints, "enable": (1,), "failsafe": (MIN_AMPS,), "timeout": profile.watchdog_range_s or ()}
    for name, setting in settings.items():
        if name in ("setpoint", "enable") and not setting.written:
            raise registers.error(f"{_SETTINGS[name]}.write", "is false", "The agent must be able to write it.")
        if name in ("timeout", "failsafe") and not setting.read:
            raise registers.error(f"{_SETTINGS[name]}.read", "is false", "The agent must be able to read it back.")
        if setting.written and not all(_fits(setting.written, value) for value in most[name]):
            raise registers.error(f"{_SETTINGS[name]}.scale", "makes values too large for the type", "Check both.")
    written = settings["setpoint"].written if "setpoint" in settings else None
    if profile.fine and written and not _fits(replace(written, scale=profile.fine[1]), MAX_AMPS):
        raise registers.error("fine_steps.scale", "makes values too large for the type", "Check both.")


def _fits(register: Register, value: float) -> bool:
    try:
        register.encode(value)
    except (struct.error, OverflowError):
        return False
    return True


def _register(row: ProfileTable) -> Register:
    register = Register(
        table=row.choice("table", ("holding", "input", "coil"), "holding"),
        address=row.whole("address", 0, 65535),
        type=row.choice("type", FORMATS, "u16"),
        scale=row.number("scale", 1e-9, 1e9, 1),
        low_first=row.flag("low_first"),
        shift=row.whole("shift", 0, 31, 0),
        mask=row.whole("mask", 0, 2**32 - 1, 0),
        none=row.whole("none", -(2**31), 2**32 - 1) if "none" in row else None,
        optional=row.flag("optional"),
        or_table=row.choice("or_table", ("holding", "input")) if "or_table" in row else "",
    )
    end = register.address + register.words
    if end > 65536 or (register.table == "coil" and register.words > 1):
        raise row.error("type", "does not fit there", "Use u16.")
    if "block" not in row:
        return register
    block = row.table("block", ("address", "count"))
    first = block.whole("address", max(0, end - 125), register.address)
    return replace(register, block=(first, block.whole("count", end - first, min(125, 65536 - first))))


def _setting(row: ProfileTable) -> Setting:
    register = _register(row)
    where = row.values.get("read", True)
    read = (register if where else None) if isinstance(where, bool) else _register(row.table("read", _CODING))
    if read and register.optional:
        read = replace(read, optional=True)
    if "write" in row and not row.flag("write"):
        return Setting(None, 0, read)
    if register.table == "input":
        raise row.error("table", "is input, which cannot be written", 'Use "holding" or "coil".')
    functions = (5,) if register.table == "coil" else (6, 16) if register.words == 1 else (16,)
    if (function := row.whole("function", 5, 16, functions[0])) not in functions:
        raise row.error("function", f"is {function}", f"Use {' or '.join(map(str, functions))}.")
    return Setting(register, function, read)


def _write(row: ProfileTable) -> Write:
    write = Write(_setting(row), row.number("value", -1e12, 1e12), row.flag("stored"))
    if not (write.setting.written and _fits(write.setting.written, write.value)):
        raise row.error("value", "does not fit the type", "Check both.")
    written = write.setting.written
    if written.mask and not (
        write.stored and written == write.setting.read and (written.type, written.scale) == ("u16", 1)
    ):
        raise row.error("mask", "needs a stored u16 that can be read", "Add stored = true, and remove read and scale.")
    return write


def _variant(row: ProfileTable) -> Variant:
    if ("refuse" in row) == row.flag("no_meter"):
        raise row.error("refuse", "or no_meter must be given, and not both", "Say what sets this variant apart.")
    least = row.number("least", -1e12, 1e12)
    return Variant(
        register=replace(_register(row), optional=True),
        digit=row.whole("digit", 0, 10, 0),
        least=least,
        most=row.number("most", least, 1e12, least),
        no_meter=row.flag("no_meter"),
        refusal=row.text("refuse").rstrip("."),
        stop=_write(row.table("stop", (*_WRITING, "value"))) if "stop" in row else None,
    )


def _writes(root: ProfileTable, key: str, settings: dict[str, Setting]) -> tuple[Write | str, ...]:
    writable = [name for name, setting in settings.items() if setting.written]
    # A heartbeat that may be refused would feed nothing.
    keys = (*_WRITING, "value", "stored", "mask") if key == "startup" else _HEARTBEAT
    return tuple(
        ProfileTable({key: item}, (key,)).choice(key, writable)
        if isinstance(item, str)
        else _write(ProfileTable(item, keys, key))
        for item in root.items(key)
    )


def _states(table: ProfileTable) -> tuple[dict[int, State | None], frozenset[int]]:
    def codes(key: str) -> list[int]:
        items = [ord(item) if isinstance(item, str) and len(item) == 1 else item for item in table.items(key)]
        if any(type(item) is not int for item in items):
            raise table.error(key, "holds something that is no code", 'Give whole numbers, or letters such as "C".')
        return items

    states: dict[int, State | None] = {}
    for key, state in _STATES.items():
        for code in codes(key):
            if states.setdefault(code, state) is not state:
                raise table.error(key, f"has {code}, which another state has too", "List each code once.")
    return states, frozenset(codes("cable"))


def _fine(registers: ProfileTable) -> tuple[Register, float, Register | None, int] | None:
    if "fine_steps" not in registers:
        return None
    flag = _register(registers.table("fine_steps", _CODING))
    firmware = registers.table("firmware", (*_CODING, "least"))
    version = _register(firmware) if firmware.values else None
    return replace(flag, scale=1.0), flag.scale, version, firmware.whole("least", 0, 65535, 0)
