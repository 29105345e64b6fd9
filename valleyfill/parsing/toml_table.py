"""TOML whose errors name the file, the line, the key and the fix."""

import contextlib
import re
import tomllib
import zoneinfo
from collections.abc import Callable, Collection
from typing import Any, Self, TypeVar

from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.parsing import text
from valleyfill.protocol import topics

MAX_BYTES = 256_000
_MAX_DOTS = 64  # in one line: a dotted key takes tomllib time and memory by the square of its length
_T = TypeVar("_T")
_HEADING = re.compile(r"\s*\[\[?\s*([\w.-]+)\s*\]")
# What phones, word processors and web pages put in place of spaces and quotes.
_PASTED = str.maketrans("\u00a0\u202f\u201c\u201d\u201e", '  """')
_ASSIGNMENT = re.compile(r"\s*(\w{1,40})\s*=\s*([^\s\"'\[{#][^#]*)")  # of a value with no quotes or brackets
_FLAGS = {"true": "true", "yes": "true", "false": "false", "no": "false"}
_SYNTAX_FIX = 'Each line is like key = "text" or key = 1.5, and a key comes once.'


class TomlTable:
    """One table of a TOML file, with a checked getter for each type of value. Unknown keys are refused."""

    def __init__(self, source: str, lines: list[str], values: dict[str, Any], name: str = "", index: int = 0) -> None:
        self.source = source
        self._lines = lines
        self._values = values
        self._name = name
        self._index = index
        self._holder: tuple[TomlTable, str] | None = None  # of a subsection: the section that has it, and its key there

    @classmethod
    def parse(cls, data: bytes, source: str, keys: Collection[str], max_bytes: int = MAX_BYTES) -> Self:
        if len(data) > max_bytes:
            raise InputError(source, f"it is over the limit of {max_bytes // 1000} kB", "Is it the right file?")
        content = text.decode(data, source).translate(_PASTED)
        for number, line in enumerate(content.split("\n"), 1):
            if line.count(".") > _MAX_DOTS and not line.lstrip().startswith("#"):
                raise InputError(f"{source}, line {number}", f"it has over {_MAX_DOTS} dots", "Split the line.")
        try:
            values = tomllib.loads(content)
        except ValueError as error:
            parts = re.fullmatch(r"(.*) \(at (line \d+).*", str(error))
            cause = parts[1] if parts else str(error)
            place = f"{source}, {parts[2]}" if parts else source
            line = content.split("\n")[int(parts[2].split()[1]) - 1] if parts else content.rpartition("\n")[2]
            cause, fix = _bare_value(line) or (cause, _SYNTAX_FIX)
            raise InputError(place, f"this is not valid TOML ({cause})", fix) from None
        except RecursionError:
            raise InputError(source, "it is nested too deeply", _SYNTAX_FIX) from None
        return cls(source, content.split("\n"), values)._only(keys)

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def section(self, name: str, keys: Collection[str]) -> Self:
        values = self._values.get(name, {})
        if not isinstance(values, dict):
            raise self.error(name, "is not a section", f"Write [{name}] on a line of its own, with its keys below.")
        return type(self)(self.source, self._lines, values, name)._only(keys)

    def subsection(self, key: str, keys: Collection[str]) -> Self:
        """A table within this section, be it inline or under a heading such as [circuit.meter]."""
        name = f"{self._name}.{key}"
        values = self._values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(key, "is not a section", f"Write [{name}] on a line of its own, with its keys below.")
        table = type(self)(self.source, self._lines, values, name)
        table._holder = self, key
        return table._only(keys)

    def is_table(self, key: str) -> bool:
        return isinstance(self._values.get(key), dict)

    def sections(self, name: str, keys: Collection[str]) -> list[Self]:
        items = self._values.get(name, [])
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise self.error(name, "is not a list of sections", f"Start each with [[{name}]], in double brackets.")
        return [type(self)(self.source, self._lines, item, name, index)._only(keys) for index, item in enumerate(items)]

    def parsed(self, key: str, parse: Callable[[Any], _T], fix: str, default: _T | None = None) -> _T:
        """A value through `parse`, which raises ValueError for a wrong one. With no default, it is required."""
        if key not in self._values:
            if default is None:
                raise self.error(key, "is missing", fix)
            return default
        try:
            return parse(self._values[key])
        except (ValueError, OverflowError) as error:
            reason = f", {error}" if str(error).startswith("which") else ""
            raise self.error(key, f"is {quoted(self._values[key])}{reason}", fix) from None

    def optional(self, key: str, parse: Callable[[Any], _T], fix: str) -> _T | None:
        return self.parsed(key, parse, fix) if key in self else None

    def text(self, key: str, fix: str, default: str | None = None) -> str:
        return self.parsed(key, lambda value: _exactly(str, value).strip(), fix, default)

    def flag(self, key: str) -> bool:
        return self.parsed(key, lambda value: _exactly(bool, value), "Write true or false, without quotes.", False)

    def number(self, key: str, lowest: float, highest: float, default: float | None = None) -> float:
        def parse(value: Any) -> float:
            return within(to_number(value), lowest, highest)

        return self.parsed(key, parse, f"Give a number from {lowest:.15g} to {highest:.15g}.", default)

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        word = self.text(key, suggest("", choices), default).lower()
        if word not in choices:
            raise self.error(key, f"is {quoted(word)}", suggest(word, choices))
        return word

    def name(self, key: str) -> str:
        word = self.text(key, topics.NAME_RULE)
        if not topics.is_name(word):
            raise self.error(key, f"is {quoted(word)}", topics.NAME_RULE)
        return word

    def zone(self, key: str) -> zoneinfo.ZoneInfo:
        name = self.text(key, text.ZONE_FIX)
        return text.zone_called(name, lambda fix: self.error(key, f"is {quoted(name)}", fix))

    def error(self, key: str, cause: str, fix: str) -> InputError:
        label = key if key.isidentifier() and len(key) < 60 else quoted(key)
        return InputError(self.place(key), f"{self._name}.{label} {cause}".lstrip("."), fix)

    def place(self, key: str = "") -> str:
        """The file and the key's line, or else the line of this section's heading."""
        return self._at_line(self._line_of(key))

    def entry_place(self, key: str, entry: str) -> str:
        """Like `place`, for one entry of the table that a key holds, be that inline or under a heading."""
        first = self._line_of(key)
        named = re.compile(rf"(^|[{{,.\s])[\"']?{re.escape(entry)}[\"']?\s*[=.]")
        lines = enumerate(self._lines[first - 1 :], first) if first else ()
        return self._at_line(next((number for number, line in lines if named.search(line.partition("#")[0])), first))

    def _at_line(self, number: int) -> str:
        return f"{self.source}, line {number}" if number else self.source

    def _line_of(self, key: str) -> int:
        """0 if neither the key nor this section's heading is found."""
        starts = re.compile(rf"\s*(\[\[?\s*)?[\"']?{re.escape(key)}[\"']?\s*[=\].]")
        if self._holder:
            return self._line_below(self._holder[0]._line_of(self._holder[1]), key, starts)
        inside = not self._name
        seen = 0
        found = 0
        for number, line in enumerate(self._lines, 1):
            heading = _HEADING.match(line)
            if key and starts.match(line) and (not self._name if heading else inside):
                return number
            if heading:
                if heading[1] == f"{self._name}.{key}" and seen == self._index + 1:
                    return number
                if heading[1] == self._name:
                    seen += 1
                inside = heading[1] == self._name and seen == self._index + 1
                found = number if inside else found
        return found

    def _line_below(self, first: int, key: str, starts: re.Pattern[str]) -> int:
        """The line of a key in the subsection that begins at `first`, or else that line."""
        if not (key and first and _HEADING.match(self._lines[first - 1])):
            return first
        inside = True
        for number, line in enumerate(self._lines[first:], first + 1):
            heading = _HEADING.match(line)
            if heading[1] == f"{self._name}.{key}" if heading else inside and starts.match(line):
                return number
            if heading and not heading[1].startswith(f"{self._name}."):
                break
            inside &= not heading
        return first

    def home_of(self, key: str) -> str:
        """The fix for a key that belongs in another section or file. Empty for one that is known nowhere."""
        return ""

    def _only(self, keys: Collection[str]) -> Self:
        for key in self._values:
            if key not in keys:
                if home := self.home_of(key):
                    raise self.error(key, "is in the wrong place", home)
                fix = suggest(key, keys)
                if self._name and not fix.startswith("Did"):
                    fix += " A key of the whole file goes above its first [section]."
                raise self.error(key, "is not a known key", fix)
        return self


def _bare_value(line: str) -> tuple[str, str] | None:
    """The cause and the fix, if what TOML refuses in this line is a value with no quotes."""
    if not (parts := _ASSIGNMENT.match(line)):
        return None
    with contextlib.suppress(ValueError):
        tomllib.loads(line)
        return None
    key = parts[1]
    value = parts[2].strip()
    if flag := _FLAGS.get(value.lower()):
        return f"{key} is {value}", f"Write {key} = {flag}, in small letters."
    if re.fullmatch(r"[\d.,]{1,8} ?(%|A|kW|kWh|km|mi|min)", value):
        return f"{key} has no quotes", f'Write {key} = "{value}".'
    # The value is left out: it may hold a password.
    return f"{key} is neither a plain number nor in quotes", f'Write {key} = "text", or a number with no unit.'


def to_number(value: Any) -> float:
    """A TOML number, or one typed in quotes."""
    if isinstance(value, str) and text.may_group_thousands(value):
        raise ValueError("which can be read in two ways")
    number = text.number(value) if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ValueError
    return float(number)


def within(value: float, lowest: float, highest: float) -> float:
    if not lowest <= value <= highest:
        raise ValueError("which is out of range")
    return value


def _exactly(kind: type[_T], value: Any) -> _T:
    if not isinstance(value, kind):
        raise ValueError
    return value
