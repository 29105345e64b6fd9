"""A Modbus charger as data: the profiles in profiles/, and how their registers are coded."""

import math
import struct
import tomllib
from dataclasses import dataclass
from importlib import resources
from typing import Any

from firmware_bridge.address import Line
from firmware_bridge.charger import State

_FORMATS = {"u16": ">H", "u32": ">I", "i32": ">i", "f32": ">f"}
_FOLDER = resources.files("firmware_bridge") / "profiles"


@dataclass(frozen=True, slots=True)
class Register:
    """Several words are high word first."""

    table: str  # "input" or "holding"
    address: int
    type: str = "u16"
    scale: float = 1.0  # units per count

    @property
    def words(self) -> int:
        return struct.calcsize(_FORMATS[self.type]) // 2

    def decode(self, words: list[int]) -> float | None:
        """None for all ones or NaN, which devices send for "no value"."""
        (count,) = struct.unpack(_FORMATS[self.type], struct.pack(f">{len(words)}H", *words))
        return None if min(words) == 0xFFFF or not math.isfinite(count) else float(count * self.scale)

    def encode(self, value: float) -> list[int]:
        count = value / self.scale
        data = struct.pack(_FORMATS[self.type], count if self.type == "f32" else round(count))
        return list(struct.unpack(f">{self.words}H", data))


@dataclass(frozen=True, slots=True)
class Profile:
    unit: int
    line: Line
    gap_s: float
    step_amps: float
    watchdog_s: float
    max_watchdog_s: float
    states: dict[int, State]
    state: Register
    currents_amps: tuple[Register, ...]
    power_w: Register
    energy_kwh: Register
    rating_amps: Register
    setpoint_amps: Register
    timeout_s: Register
    failsafe_amps: Register
    startup: tuple[tuple[Register, float], ...]


def models() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _FOLDER.iterdir() if file.name.endswith(".toml"))


def load_profile(model: str) -> Profile:
    data: dict[str, Any] = tomllib.loads((_FOLDER / f"{model}.toml").read_text(encoding="utf-8"))
    registers = data["registers"]
    return Profile(
        unit=data["unit"],
        line=Line(**data["line"]),
        gap_s=data["gap_s"],
        step_amps=data["step_amps"],
        watchdog_s=data["watchdog_s"],
        max_watchdog_s=data["max_watchdog_s"],
        states={code: State(name) for name, codes in data["states"].items() for code in codes},
        currents_amps=tuple(Register(**row) for row in registers.pop("currents_amps")),
        startup=tuple((Register(**row["register"]), row["value"]) for row in data.get("startup", ())),
        **{name: Register(**row) for name, row in registers.items()},
    )
