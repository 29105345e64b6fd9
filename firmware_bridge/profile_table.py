"""Loads the shipped profiles, and reads a profile's TOML with errors that name the wrong key."""

import difflib
import tomllib
from collections.abc import Collection
from importlib import resources
from typing import Any

from firmware_bridge.charger import SetupError

FORMAT = 1
_MAX_ITEMS = 64


class ProfileError(SetupError):
    """One key of a profile is wrong."""

    def __init__(self, key: str, cause: str, fix: str) -> None:
        super().__init__(f"{key} {cause}. {fix}")
        self.key = key
        self.cause = cause
        self.fix = fix


def shipped(folder: str) -> list[str]:
    files = (resources.files("firmware_bridge") / folder).iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def load_shipped(folder: str, name: str) -> dict[str, Any]:
    return tomllib.loads((resources.files("firmware_bridge") / folder / f"{name}.toml").read_text(encoding="utf-8"))


class ProfileTable:
    """One table of a profile, with a checked getter for each type of value. Unknown keys are refused."""

    def __init__(self, values: Any, keys: Collection[str], name: str = "") -> None:
        if not isinstance(values, dict):
            raise ProfileError(name, "is not a table", "Write it like { key = 1, other = 2 }.")
        self.values: dict[str, Any] = values
        self._name = name
        for key in values:
            if key not in keys:
                close = difflib.get_close_matches(key[:60], keys, n=1)
                fix = f'Did you mean "{close[0]}"?' if close else f"Use one of: {', '.join(keys)}."
                raise self.error(ascii(key[:60])[1:-1], "is not a known key", fix)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def key(self, key: str) -> str:
        return f"{self._name}.{key}".lstrip(".")

    def error(self, key: str, cause: str, fix: str) -> ProfileError:
        return ProfileError(self.key(key), cause, fix)

    def check_format(self) -> None:
        if self.whole("format", FORMAT, 999) != FORMAT:
            raise self.error("format", f"is not {FORMAT}", f"Write format = {FORMAT}, or upgrade valleyfill.")

    def table(self, key: str, keys: Collection[str]) -> "ProfileTable":
        return ProfileTable(self.values.get(key, {}), keys, self.key(key))

    def items(self, key: str) -> list[Any]:
        items = self.values.get(key, [])
        if not isinstance(items, list) or len(items) > _MAX_ITEMS:
            raise self.error(key, f"is not a list of up to {_MAX_ITEMS} items", "Write it in [square brackets].")
        return items

    def number(self, key: str, lowest: float, highest: float, default: float | None = None) -> float:
        value: Any = self.values.get(key, default)
        if type(value) not in (int, float) or not lowest <= value <= highest:
            raise self._wrong(key, f"Give a number from {lowest:g} to {highest:g}, without quotes.")
        return float(value)

    def whole(self, key: str, lowest: int, highest: int, default: int | None = None) -> int:
        value = self.values.get(key, default)
        if type(value) is not int or not lowest <= value <= highest:
            raise self._wrong(key, f"Give a whole number from {lowest} to {highest}, without quotes.")
        return value

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        value = self.values.get(key, default)
        known = {choice.lower(): choice for choice in choices}
        if not isinstance(value, str) or value.strip().lower() not in known:
            raise self._wrong(key, f"Use one of: {', '.join(choices)}.")
        return known[value.strip().lower()]

    def flag(self, key: str) -> bool:
        value = self.values.get(key, False)
        if not isinstance(value, bool):
            raise self._wrong(key, "Write true or false, without quotes.")
        return value

    def text(self, key: str) -> str:
        value = self.values.get(key, "")
        if not isinstance(value, str) or len(value) > 300 or not value.isprintable():
            raise self._wrong(key, "Give one line of up to 300 characters, in quotes.")
        return value

    def _wrong(self, key: str, fix: str) -> ProfileError:
        return self.error(key, f"is {ascii(self.values[key])[:60]}" if key in self else "is missing", fix)
