"""The table in a JSON document: its longest list of dated entries."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from valleyfill.model.errors import InputError
from valleyfill.tariffs import containers, moments
from valleyfill.tariffs.sheet import MAX_CELLS, MAX_ROWS, NO_TABLE, Sheet

_MAX_DEPTH = 12
_MAX_KEYS = 400

_Entries = list[dict[str, str]]


def parse_json(content: str, source: str) -> Any:
    """With numbers left as text. One document a line makes a list."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
    try:
        try:
            return decoder.decode(content)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or not content.split("\n", 1)[0].rstrip().endswith("}"):
                raise
            return decoder.decode("[" + ",\n".join(line for line in content.split("\n") if line.strip()) + "]")
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}", f"bad JSON: {error.msg}", "Mend it there.") from None
    except RecursionError:
        raise InputError(source, "the JSON is nested too deeply", "Give one list of objects.") from None


def from_json(content: str, source: str) -> Sheet:
    titles: list[str] = []
    lists = list(_lists(parse_json(content, source), "", titles, 0))
    if not lists:
        raise InputError(source, *NO_TABLE)
    # Shorter lists of another shape hold averages. Those of the same shape are other days, or other series.
    shape = max(lists, key=lambda found: len(found[1]))[1][0].keys()
    lists = [(path, entries) for path, entries in lists if entries[0].keys() == shape]
    rows = [entry for _, entries in lists for entry in entries]
    header = list(dict.fromkeys(key for row in rows for key in row))
    if len(rows) > min(MAX_ROWS, MAX_CELLS // len(header)) or len(header) > _MAX_KEYS:
        raise InputError(source, "it has too many entries or keys", containers.CUT_DOWN)
    columns: list[Sequence[str]] = [[row.get(key, "") for row in rows] for key in header]
    if len(lists) > 1:
        header.append("list")
        columns.append([path for path, entries in lists for _ in entries])
    return Sheet(source, titles, header, columns, range(1, len(rows) + 1), "entry")


def _lists(node: Any, path: str, titles: list[str], depth: int) -> Iterator[tuple[str, _Entries]]:
    if depth > _MAX_DEPTH or not node:
        return
    if isinstance(node, list):
        first = node[0]
        nested = isinstance(first, dict) and any(isinstance(v, list) and len(v) > 12 for v in first.values())
        if isinstance(first, dict | list) and not nested and _has_date(_flat(first)):
            yield path, [_flat(item) for item in node]
        else:
            for index, item in enumerate(node[: _MAX_KEYS * 10]):
                names = [v for v in item.values() if isinstance(v, str)] if isinstance(item, dict) else []
                yield from _lists(item, f"{path}.{names[0] if names else index}".lstrip("."), titles, depth + 1)
    elif isinstance(node, dict):
        if moments.is_dated(next(iter(node))) and not isinstance(next(iter(node.values())), list):
            yield (
                path,
                [
                    {"time": key} | _flat(value, "" if isinstance(value, dict) else "price")
                    for key, value in node.items()
                ],
            )
            return
        titles += [f"{key}: {value}" for key, value in node.items() if isinstance(value, str)]
        arrays = {k: v for k, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)}
        if length := next((len(v) for v in arrays.values() if moments.is_dated(str(v[0]))), 0):
            arrays = {key: values for key, values in arrays.items() if len(values) == length}
            if len(arrays) > 1:
                yield path, [_flat(dict(zip(arrays, row, strict=True))) for row in zip(*arrays.values(), strict=True)]
        before = False
        for key, value in node.items():
            for found in _lists(value, f"{path}.{key}".lstrip("."), titles, depth + 1):
                before = True
                yield found
        if not depth and not before and not length and _has_date(entry := _flat(node)):
            yield path, [entry]


def _has_date(entry: dict[str, str]) -> bool:
    return len(entry) > 1 and any(map(moments.is_dated, entry.values()))


def _flat(node: Any, path: str = "", depth: int = 0) -> dict[str, str]:
    if not isinstance(node, dict | list):
        return {path: "" if node is None else str(node).strip()}
    flat: dict[str, str] = {}
    items = node.items() if isinstance(node, dict) else ((f"column {n}", item) for n, item in enumerate(node, 1))
    for key, value in items if depth < _MAX_DEPTH else ():
        if type(value) is str and not path:
            flat[key] = value.strip()
        else:
            flat |= _flat(value, f"{path}.{key}" if path else key, depth + 1)
    return flat
