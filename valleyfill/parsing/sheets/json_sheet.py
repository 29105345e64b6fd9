"""Finds the price table in a JSON or XML document: its longest list of dated entries."""

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

from valleyfill.model.errors import InputError
from valleyfill.parsing.sheets import time_cells
from valleyfill.parsing.sheets.open_questions import listed
from valleyfill.parsing.sheets.sheet import NO_TABLE, Sheet, hours_downwards
from valleyfill.parsing.sheets.size_limits import CUT_DOWN, SizeLimits
from valleyfill.parsing.sheets.units import PRICE_WORDS, is_amount

MAX_DEPTH = 12
_MAX_KEYS = 400
_LONG = 12  # a longer list is a series, and no part of one entry

Entries = list[dict[str, str]]
_Path = tuple[str, ...]


def parse_json(content: str, source: str) -> Any:
    """Parse JSON, with numbers left as text. A file with one document a line gives a list."""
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


def from_tree(tree: Any, source: str, wanted: Sequence[str], limits: SizeLimits) -> Sheet:
    titles: list[str] = []
    lists = _of_one_shape(list(_lists(tree, (), titles)), source, wanted)
    header, columns = as_columns([entry for _, entries in lists for entry in entries], source, limits)
    # Lists may differ by the home and by the day, and only the first of those tells series apart.
    levels = list(itertools.zip_longest(*(path for path, _ in lists), fillvalue=""))
    names = [level for level in levels if len(set(level)) > 1]
    if names:
        names.append(tuple(".".join(path) for path, _ in lists))
    for level in names:
        header.append("list")
        columns.append([name for name, (_, entries) in zip(level, lists, strict=True) for _ in entries])
    path = lists[0][0]
    keyed = isinstance(tree, dict) and time_cells.is_dated(next(iter(tree)))
    wrapping = 1 if keyed or (len(path) == len(tree) == 1) else 2 if path else 0
    numbers = range(1, len(columns[0]) + 1)
    return hours_downwards(
        Sheet(
            source=source,
            titles=titles,
            header=header,
            columns=columns,
            numbers=numbers,
            row_name="entry",
            wrapping=wrapping,
        ),
        limits,
    )


def as_columns(entries: Entries, source: str, limits: SizeLimits) -> tuple[list[str], list[Sequence[str]]]:
    header = list(dict.fromkeys(key for entry in entries for key in entry))
    if len(header) > _MAX_KEYS:
        raise InputError(source, f"its entries have over {_MAX_KEYS} keys", CUT_DOWN)
    limits.check(source, len(entries), len(entries) * len(header), "entries")
    return header, [[entry.get(key, "") for entry in entries] for key in header]


def _of_one_shape(
    lists: list[tuple[_Path, Entries]], source: str, wanted: Sequence[str]
) -> list[tuple[_Path, Entries]]:
    """The longest list, and those with the same keys, which are other days or series. Other lists hold averages."""
    if not lists:
        raise InputError(source, *NO_TABLE)
    named = [found for found in lists if ".".join(found[0]) in wanted]
    path, longest = max(named or lists, key=lambda found: len(found[1]))
    shape = longest[0].keys()

    def is_alike(entries: Entries) -> bool:
        keys = entries[0].keys()
        return keys == shape or (len(entries) * 2 > len(longest) and (keys < shape or keys > shape))

    rivals = [other for other, entries in lists if len(entries) == len(longest) > 1 and not is_alike(entries)]
    if rivals and not named:
        choices = listed(".".join(one) for one in (path, *rivals))
        raise InputError(source, "it has several tables", f"Pass --zone with one of: {choices}.")
    return [(other, entries) for other, entries in lists if is_alike(entries)]


def _lists(node: Any, path: _Path, titles: list[str]) -> Iterator[tuple[_Path, Entries]]:
    """Every list of dated entries within a node, with its path. Texts found on the way are added to `titles`."""
    if len(path) > MAX_DEPTH or not node:
        return
    if isinstance(node, list):
        first = node[0]
        if isinstance(first, dict | list) and not _holds_series(first) and _has_date(flat(first)):
            yield path, [flat(item) for item in node]
        elif isinstance(first, dict | list):
            for name, item in zip(_names(node), node, strict=True):
                if isinstance(item, dict | list):
                    yield from _lists(item, (*path[:-1], ".".join((*path[-1:], name))), titles)
    elif isinstance(node, dict):
        yield from _lists_in_object(node, path, titles)


def _lists_in_object(node: dict[str, Any], path: _Path, titles: list[str]) -> Iterator[tuple[_Path, Entries]]:
    if time_cells.is_dated(next(iter(node))) and not isinstance(next(iter(node.values())), list):
        yield path, [{"time": key} | flat(v, "" if isinstance(v, dict) else "price") for key, v in node.items()]
        return
    texts = {key: value for key, value in node.items() if isinstance(value, str)}
    titles += [f"{key}: {value}" for key, value in texts.items()]
    arrays = {k: v for k, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)}
    if length := next((len(v) for v in arrays.values() if time_cells.is_dated(str(v[0]))), 0):
        arrays = {key: values for key, values in arrays.items() if len(values) == length}
        if len(arrays) > 1:
            yield path, [flat(dict(zip(arrays, row, strict=True))) for row in zip(*arrays.values(), strict=True)]
    days = {
        key: text for key, text in texts.items() if (at := time_cells.moment(text)) and at.day and at.second is None
    }
    before = False
    for key, value in node.items():
        found = list(_lists(value, (*path, key), titles)) if isinstance(value, dict | list) else []
        if not found and len(days) == 1 and isinstance(value, list) and value[_LONG:] and isinstance(value[0], dict):
            found = [((*path, key), [days | flat(item) for item in value])]  # a date above its hours
        before = before or bool(found)
        yield from found
    if not path and not before and not length and not _holds_series(node) and _has_date(entry := flat(node)):
        # A publisher's refusal has a time and a code too, deep within.
        is_flat = not any(isinstance(value, dict | list) for value in node.values())
        if is_flat or any(PRICE_WORDS.search(key.lower()) for key in entry):
            yield path, [entry]


def _names(items: list[Any]) -> list[str]:
    """The first text that tells a list's objects apart, or else their places."""
    for key in itertools.islice(items[0], 20) if isinstance(items[0], dict) else ():
        names = [item.get(key) if isinstance(item, dict) else None for item in items]
        if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
            return list(map(str, names))
    return list(map(str, range(len(items))))


def _holds_series(node: Any, depth: int = 0, has_price: bool = False) -> bool:
    """Whether a long list lies anywhere within; or a list of dated entries, and no price beside it."""
    if not isinstance(node, dict | list) or depth > MAX_DEPTH:
        return False
    if depth and isinstance(node, list) and node:
        first = node[0]
        if len(node) > _LONG or (not has_price and isinstance(first, dict | list) and _has_date(flat(first))):
            return True
    if not depth and isinstance(node, dict):
        has_price = any(PRICE_WORDS.search(key.lower()) and is_amount(str(value)) for key, value in node.items())
    parts = node.values() if isinstance(node, dict) else node[:_LONG]
    return any(_holds_series(part, depth + 1, has_price) for part in parts)


def _has_date(entry: dict[str, str]) -> bool:
    return len(entry) > 1 and any(map(time_cells.is_dated, entry.values()))


def flat(node: Any, path: str = "", depth: int = 0) -> dict[str, str]:
    """A node's values as cells, with nested keys joined by dots."""
    if not isinstance(node, dict | list):
        return {path: "" if node is None else str(node).strip()}
    cells: dict[str, str] = {}
    items = node.items() if isinstance(node, dict) else ((f"column {n}", item) for n, item in enumerate(node, 1))
    for key, value in items if depth < MAX_DEPTH else ():
        if type(value) is str and not path:
            cells[key] = value.strip()
        else:
            cells |= flat(value, f"{path}.{key}" if path else key, depth + 1)
    return cells
