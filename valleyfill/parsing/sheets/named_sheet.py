"""Finds the table in a file of caps, loads, sessions or trips.

Unlike prices, its rows need no dates, so its header is found by the names in it.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing.sheets import headings, json_sheet, sheet, time_cells, units, unpacking
from valleyfill.parsing.sheets.open_questions import listed
from valleyfill.parsing.sheets.sheet import NumberedRow, Sheet
from valleyfill.parsing.sheets.size_limits import SizeLimits
from valleyfill.parsing.sheets.xml_tree import parse_xml

Named = Sequence[tuple[str, str]]
"""The values of --column: pairs of a role and the heading of the column that has it."""

_MAX_COLUMNS = 400
_SURE_NAMES = 3
_Fitness = tuple[bool, int, int]
_NO_HEADER: _Fitness = (False, 0, 0)


@dataclass(frozen=True, slots=True)
class NamedSheet:
    """A table found by the names in its header, and what the file has around it."""

    sheet: Sheet
    too_wide: frozenset[int] = frozenset()  # rows with more cells than the header
    beside: list[str] = field(default_factory=list)  # the keys of JSON around its list
    notes: list[str] = field(default_factory=list)


def read_sheet(data: bytes, source: str, limits: SizeLimits, named: Named, usual_header: str) -> NamedSheet:
    file = unpacking.opened(data, source, limits)
    known = {headings.plain(heading) for _, heading in named}
    if file.kind == "workbook":
        found = _from_workbook(file.workbook, source, limits, known, [name for role, name in named if role == "sheet"])
    elif file.kind == "lines":
        found = _from_csv(file.content, source, limits, known)
    else:
        parse = parse_xml if file.kind == "xml" else json_sheet.parse_json
        found = _from_tree(parse(file.content, source), source, limits, known)
    if found is None:
        raise InputError(source, "no header was found", f'Start the table with "{usual_header}".')
    if not found.sheet.numbers:
        raise InputError(source, "it has no rows", f'Give at least one, with "{usual_header}".')
    return found


def _is_value(cell: str) -> bool:
    return units.is_amount(cell) or bool(time_cells.moment(cell) or time_cells.period(cell))


def _count_known(names: Iterable[str], known: set[str]) -> int:
    return sum(
        headings.is_known(name) or headings.plain(name) in known for name in itertools.islice(names, _MAX_COLUMNS)
    )


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not re.fullmatch(r"#\d*", cells[0])


def _header_in(head: Sequence[list[str]], known: set[str], in_comments: bool = False) -> tuple[_Fitness, int]:
    """How well the best header fits, and its index.

    Among the lines with next to no numbers and times, it is the first with the most known words.
    """
    lines = [(index, cells) for index, cells in enumerate(head) if in_comments or not _is_comment(cells)]
    values = [sum(map(_is_value, cells[:_MAX_COLUMNS])) for _, cells in lines]
    best = _NO_HEADER
    at = 0
    for place, (index, cells) in enumerate(lines):
        count = _count_known((cell for cell in cells if not values[place] or not _is_value(cell)), known)
        if values[place] and count <= 2 * values[place]:
            continue
        below = place + 1
        if below < len(lines) and _is_units(lines[below][1]):
            below += 1
        heads_rows = any(values[below : below + 1]) and (count > 0 or sum(map(bool, cells)) > 1)
        # Headings that were asked for by name make a header, even above a row whose number is missing.
        if len(known) >= _SURE_NAMES:
            heads_rows |= len(known.intersection(map(headings.plain, cells[:_MAX_COLUMNS]))) >= _SURE_NAMES
        if (fitness := (heads_rows, count, sum(map(bool, cells)))) > best and (count or heads_rows):
            best = fitness
            at = index
    if best == _NO_HEADER and not in_comments:
        return _header_in(head, known, in_comments=True)
    return best, at


def _is_units(cells: list[str]) -> bool:
    return sheet.is_units([cell for cell in cells if headings.units_in(cell) != [headings.plain(cell)]])


def _from_csv(content: str, source: str, limits: SizeLimits, known: set[str], unwrap: bool = True) -> NamedSheet | None:
    lines = sheet.first_lines(content)

    def fitness(separator: str) -> _Fitness:
        if separator != "," and not any(separator in line for line in lines):
            return _NO_HEADER
        rows = (sheet.split_line(line, separator) for line in lines)
        return _header_in([cells for cells in rows if any(cells)][: sheet.SAMPLE_ROWS], known)[0]

    fits = {separator: fitness(separator) for separator in ("," + sheet.SEPARATORS)}
    separator = max(fits, key=fits.__getitem__)
    if unwrap and fits[separator][2] < 2 and any(line.startswith('"') for line in lines):
        return _from_csv(sheet.unwrapped(content), source, limits, known, unwrap=False)
    empty = Sheet(source=source, titles=[], header=[], columns=[], numbers=[], row_name="line", separator=separator)
    return _table(sheet.csv_lines(content, source, separator), empty, limits, known)[1]


def _from_workbook(
    data: bytes, source: str, limits: SizeLimits, known: set[str], wanted: list[str]
) -> NamedSheet | None:
    """The table in a workbook. Sheets with the same header make one table."""
    tables: dict[str, NamedSheet] = {}
    counts: dict[str, int] = {}
    names = []
    for name, lines in unpacking.worksheets(data, source):
        names.append(name)
        if name in wanted or not wanted:
            empty = Sheet(
                source=f"{source}, sheet {quoted(name)}", titles=[], header=[], columns=[], numbers=[], row_name="row"
            )
            fitness, table = _table(lines, empty, limits, known)
            if table and table.sheet.numbers:
                tables[name] = table
                counts[name] = min(fitness[1], 3)
    if missing := [name for name in wanted if name not in names]:
        raise InputError(source, f"it has no sheet {quoted(missing[0])}", f"Its sheets are {listed(names)}.")
    if not tables:
        return None
    chosen = {name: table for name, table in tables.items() if counts[name] == max(counts.values())}
    first = next(iter(chosen.values()))
    if any(table.sheet.header != first.sheet.header for table in chosen.values()):
        raise InputError(source, "it has several tables", f"Pass --column sheet=NAME, with one of: {listed(chosen)}.")
    starts = itertools.accumulate((len(table.sheet.numbers) for table in chosen.values()), initial=0)
    too_wide = {start + row for start, table in zip(starts, chosen.values(), strict=False) for row in table.too_wide}
    notes = [f"The sheet {quoted(name)} is not read." for name in tables if name not in chosen]
    whole = sheet.stacked({name: table.sheet for name, table in chosen.items()}, source)
    if len(chosen) == 1:
        whole = first.sheet
    return NamedSheet(whole, frozenset(too_wide), notes=notes)


def _table(
    lines: Iterable[NumberedRow], empty: Sheet, limits: SizeLimits, known: set[str]
) -> tuple[_Fitness, NamedSheet | None]:
    rest = sheet.filled(lines)
    head = list(itertools.islice(rest, sheet.SAMPLE_ROWS))
    fitness, at = _header_in([cells for _, cells in head], known)
    if fitness == _NO_HEADER:
        return fitness, None
    written = head[at][1]
    header = written
    body = head[at + 1 :]
    if body and _is_units(body[0][1]):
        parts = itertools.zip_longest(written, body.pop(0)[1][: len(written)])
        header = [" ".join(filter(None, part)) for part in parts]
    last_named = max(column for column, name in enumerate(header) if name)
    if last_named >= _MAX_COLUMNS:
        raise InputError(empty.source, f"it has over {_MAX_COLUMNS} columns", "Remove those that do not matter.")
    header = header[:_MAX_COLUMNS]
    width = len(header)
    numbers: list[int] = []
    rows: list[list[str]] = []
    too_wide: set[int] = set()
    for number, cells in itertools.chain(body, rest):
        if _is_comment(cells) or cells == written or cells[0] == "#":
            continue
        limits.check(empty.source, len(rows) + 1, len(rows) * width)
        if empty.separator == "," and cells[last_named + 1 :] and "".join(cells[last_named + 1 :]).isdecimal():
            raise InputError(f"{empty.source}, line {number}", *sheet.TOO_MANY_CELLS)
        if any(cells[width:]):
            too_wide.add(len(rows))
        numbers.append(number)
        rows.append(cells[:width] + [""] * (width - len(cells)))
    table = replace(
        empty,
        titles=[" ".join(filter(None, cells)) for _, cells in head[:at]],
        header=[name or f"column {number}" for number, name in enumerate(header, 1)],
        columns=list(zip(*rows, strict=True)),
        numbers=numbers,
    )
    return fitness, NamedSheet(table, frozenset(too_wide))


def _from_tree(tree: Any, source: str, limits: SizeLimits, known: set[str]) -> NamedSheet | None:
    """The table in JSON or XML: the list whose keys have the most known words, or one object alone.

    Lists with the same keys in other branches are joined to it.
    """
    if not isinstance(tree, dict | list):
        return None
    by_path: dict[tuple[str, ...], list[Any]] = defaultdict(list)
    for path, items in _lists([tree] if isinstance(tree, dict) else tree, ()):
        by_path[path] += items
    if not by_path:
        return NamedSheet(Sheet(source, [], [], [], [])) if not tree else None

    def fitness(path: tuple[str, ...]) -> tuple[int, int]:
        entries = [_cells(item) for item in by_path[path][:20] if isinstance(item, dict)]
        keys = {key for entry in entries for key in entry}
        is_wrapper = not path and isinstance(tree, dict) and len(by_path) > 1
        if is_wrapper:
            return 0, -100
        return min(_count_known(keys, known), 3), -len(path)

    best = max(by_path, key=fitness)
    for number, item in enumerate(by_path[best], 1):
        if not isinstance(item, dict):
            raise InputError(f"{source}, entry {number}", "it is not an object", "Give each entry its keys.")
    shape = _cells(by_path[best][0]).keys()
    alike = [path for path, items in by_path.items() if len(path) == len(best) and _cells(items[0]).keys() == shape]
    entries = [_cells(item) for path in alike for item in by_path[path] if isinstance(item, dict)]
    header, columns = json_sheet.as_columns(entries, source, limits)
    around = _cells(tree) if best and isinstance(tree, dict) else {}
    titles = [f"{key}: {value}" for key, value in around.items()]
    beside = [*around, *(".".join(path) for path in by_path if path and path != best)]
    if best and isinstance(tree, list):
        beside += _cells(tree[0])
    return NamedSheet(
        Sheet(
            source=source,
            titles=titles,
            header=header,
            columns=columns,
            numbers=range(1, len(entries) + 1),
            row_name="entry",
        ),
        beside=beside,
    )


def _lists(node: Any, path: tuple[str, ...], depth: int = 0) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
    if depth > json_sheet.MAX_DEPTH:
        return
    if isinstance(node, list) and node and isinstance(node[0], dict):
        yield path, node
        for item in node:
            yield from _lists(item, path, depth + 1)
    elif isinstance(node, dict):
        for key, value in node.items():
            if isinstance(value, dict | list):
                yield from _lists(value, (*path, key), depth + 1)


def _cells(entry: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, str]:
    """An entry's cells, with nested objects' keys joined by dots. A list of objects is a table of its own."""
    cells: dict[str, str] = {}
    for key, value in entry.items():
        if isinstance(value, dict) and depth < json_sheet.MAX_DEPTH:
            cells |= _cells(value, f"{prefix}{key}.", depth + 1)
        elif isinstance(value, list):
            if value and not isinstance(value[0], dict):
                cells[prefix + key] = f"[{', '.join(part for part in value[:12] if isinstance(part, str))}]"
        elif value is not None and not isinstance(value, dict):
            cells[prefix + key] = str(value).strip()
    return cells
