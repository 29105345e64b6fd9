"""Dataclasses to msgpack and back, checking every field's type and size on the way in.

A record is a map of its field names, plus "v", the format's version, and "type", its class's `TAG`. Unknown fields are
ignored and missing ones take their default, so a field can be added without a new version. A field at its default is
left out, so the defaults are part of the format. The names of classes are not. A field that has been renamed keeps its
released name in the format, by `metadata={"key": ...}`.
"""

import dataclasses
import functools
import itertools
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Protocol, TypeVar

import msgpack

from valleyfill.model.errors import FormatError, NewerFormatError
from valleyfill.model.slots import MAX_POWER_W, MAX_SLOTS, PowerSchedule

VERSION = 1
Series = Annotated[tuple[float, ...], "runs"]
"""One value a slot, sent as [count, value] runs. A PowerSchedule is sent as [first slot, count, watts] runs."""

_LARGEST = 1e15
_LAST_S = 7e9  # the year 2191
_MAX_TEXT = 1000
_Convert = Callable[[Any], Any]
_known: dict[Any, tuple[_Convert, _Convert]] = {}
# Sharing one object for each slot number saves a fifth of a ledger's memory.
_interned_slot = functools.lru_cache(maxsize=MAX_SLOTS)(int)


class Tagged(Protocol):
    """A dataclass that is sent or stored. Its tag never changes."""

    TAG: ClassVar[str]


_T = TypeVar("_T", bound=Tagged)


def pack(record: Tagged) -> bytes:
    fields = _converters(type(record))[0](record)
    return msgpack.packb({"v": VERSION, "type": record.TAG, **fields})


def unpack(data: bytes, *kinds: type[_T], max_bytes: int = 256_000) -> _T:
    """Read a record of one of these kinds. Raises FormatError for anything else."""
    if len(data) > max_bytes:
        raise FormatError(f"{len(data)} bytes is over the limit of {max_bytes}")
    try:
        fields = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise FormatError("not msgpack") from None
    if not isinstance(fields, dict) or type(fields.get("v")) is not int or fields["v"] < 1:
        raise FormatError("no format version")
    if fields["v"] > VERSION:
        raise NewerFormatError(f"format {fields['v']} is newer than this release's {VERSION}")
    for kind in kinds:
        if fields.get("type") == kind.TAG:
            try:
                return typing.cast(_T, _converters(kind)[1](fields))
            except (ValueError, TypeError) as error:
                raise FormatError(f"bad {kind.TAG}: {error}") from None
    raise FormatError("a record of another type")


def mark_of(kind: type[Tagged]) -> bytes:
    """Bytes that every packed record of this kind holds, by which it can be spotted without unpacking."""
    return msgpack.packb("type") + msgpack.packb(kind.TAG)


def _converters(hint: Any) -> tuple[_Convert, _Convert]:
    """How to write a value of this type, and how to read one."""
    if hint not in _known:
        _known[hint] = _make_converters(hint)
    return _known[hint]


def _make_converters(hint: Any) -> tuple[_Convert, _Convert]:
    origin = typing.get_origin(hint)
    args = typing.get_args(hint)
    if hint == PowerSchedule:
        return _write_power, _read_power
    if hint == Series:
        return _write_series, _read_series
    if origin is tuple:
        write, read = _converters(args[0])
        return (lambda items: [write(i) for i in items]), (lambda items: tuple(map(read, _exactly(list, items))))
    if origin in (types.UnionType, typing.Union):
        write, read = _converters(args[0])
        return (lambda v: None if v is None else write(v)), (lambda v: None if v is None else read(v))
    if dataclasses.is_dataclass(hint):
        return _record_converters(hint)
    if hint is float:
        return float, _read_float
    if hint not in (int, str, bool):
        raise TypeError(f"a field of type {hint} could be written, but not read again")
    return hint, functools.partial(_exactly, hint)


def _record_converters(kind: Any) -> tuple[_Convert, _Convert]:
    hints = typing.get_type_hints(kind, include_extras=True)
    writers = []
    readers: dict[str, tuple[str, Any, _Convert]] = {}
    for field in dataclasses.fields(kind):
        write, read = _converters(hint := hints[field.name])
        key = field.metadata.get("key", field.name)
        writers.append((field.name, key, write, field.default))
        if field.name == "time_s" and hint is float:  # a sender's clock, which the receiver may take for its own
            readers[key] = field.name, None, _read_time
        else:
            readers[key] = field.name, hint if hint in (int, float) else None, read

    def write_record(record: Any) -> dict[str, Any]:
        fields = {}
        for name, key, write, default in writers:
            if (value := getattr(record, name)) is not default and (default is dataclasses.MISSING or value != default):
                fields[key] = write(value)
        return fields

    def read_record(values: Any) -> Any:
        fields = {}
        for key, value in _exactly(dict, values).items():
            if key in readers:
                name, number, read = readers[key]
                # Most fields are plain numbers, and a call for each would double the time.
                fields[name] = value if type(value) is number and 0 <= value < _LARGEST else read(value)
        return kind(**fields)

    return write_record, read_record


def _exactly(kind: Any, value: Any) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{type(value).__name__} in place of {kind.__name__}")
    if (kind is int and not 0 <= value < _LARGEST) or (kind is str and len(value) > _MAX_TEXT):
        raise ValueError("a value is out of range")
    return value


def _read_float(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < _LARGEST:
        raise ValueError("not a finite number")
    return float(value)


def _read_time(value: Any) -> float:
    if not 0 <= (time_s := _read_float(value)) <= _LAST_S:
        raise ValueError("a time is out of range")
    return time_s


def _write_power(power: PowerSchedule) -> list[list[int]]:
    runs: list[list[int]] = []
    run = [0, 0, 0]
    end = -1
    for slot in sorted(power):
        if slot == end and power[slot] == run[2]:
            run[1] += 1
        else:
            runs.append(run := [slot, 1, power[slot]])
        end = slot + 1
    return runs


def _read_power(runs: Any) -> PowerSchedule:
    power: PowerSchedule = {}
    slots = 0
    for run in _exactly(list, runs):
        first, count, watts = run
        if not (type(run) is list and type(first) is type(count) is type(watts) is int):
            raise ValueError("a run is not three whole numbers")
        slots += count
        if not (0 <= first < _LARGEST and count >= 0 and slots <= MAX_SLOTS and 0 < watts <= MAX_POWER_W):
            raise ValueError("a power schedule is out of range")
        for slot in map(_interned_slot, range(first, first + count)):
            power[slot] = watts
    if power and max(power) - min(power) > MAX_SLOTS:
        raise ValueError("a power schedule is longer than any horizon")
    return power


@functools.lru_cache(maxsize=8)  # the grants of one commit all carry the same series of free room
def _write_series(values: tuple[float, ...]) -> list[list[float]]:
    # Whole numbers take a third of the bytes.
    return [[len(list(run)), int(v) if v == int(v) else v] for v, run in itertools.groupby(values)]


def _read_series(runs: Any) -> tuple[float, ...]:
    values: list[float] = []
    for run in _exactly(list, runs):
        count, value = _exactly(list, run)
        if len(values) + _exactly(int, count) > MAX_SLOTS:
            raise ValueError("a series is too long")
        values += [_read_float(value)] * count
    return tuple(values)
