"""`Sheet`, the table that every reader works on, and how a price table is found in a CSV file or a workbook."""

import csv
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing.sheets import time_cells, unpacking
from valleyfill.parsing.sheets.size_limits import SizeLimits

NO_TABLE = ("no rows with a date and a price were found", 'The simplest table has the header "time,price".')
TOO_MANY_CELLS = (
    "the row has more cells than the header",
    "If a number has a decimal comma, put it in quotes or separate the columns with semicolons.",
)
SAMPLE_ROWS = 80
_MAX_SERIES = 20_000  # in a report of one day
SEPARATORS = ";\t,|"
_DATE_PARTS = (
    ("year", "jahr", "año", "ano", "année", "anno", "jaar", "år", "rok"),
    ("month", "monat", "mes", "mês", "mois", "mese", "maand", "måned", "månad"),
    ("day", "tag", "día", "dia", "jour", "giorno", "dag"),
)
_BARE_DATE = re.compile(r"(?:19|20)\d\d (?:0?[1-9]|1[0-2]) [0-3]?\d")
_HOUR_HEADING = re.compile(
    r"(?:he|h|hr|hour|stunde)? ?0?(\d\d?|100)[ab]?|\d\d?(?::\d\d)? ?- ?\d\d?(?::\d\d)?|\d\d?:\d\d"
)
_QUARTER_HEADING = re.compile(r"(?i)h(\d\d?)q([1-4])")

NumberedRow = tuple[int, list[str]]


@dataclass(frozen=True, slots=True)
class Sheet:
    """A table of text cells by column, with its header and the title lines above that."""

    source: str
    titles: list[str]
    header: list[str]
    columns: list[Sequence[str]]
    numbers: Sequence[int]  # of each row in the file
    row_name: str = "line"
    separator: str = ""
    wrapping: int = 0  # of JSON: 0 for a bare list, 1 for a list under one name, 2 for one within a larger answer

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_name} {self.numbers[row]}"

    def only(self, rows: Sequence[int]) -> "Sheet":
        columns: list[Sequence[str]] = [[column[row] for row in rows] for column in self.columns]
        numbers = [self.numbers[row] for row in rows]
        return replace(self, columns=columns, numbers=numbers)

    def sample(self, column: int) -> list[str]:
        """Some filled cells from all over a column."""
        cells = self.columns[column]
        spread = [cell for cell in cells[:: max(1, len(cells) // 59) | 1] if cell]
        return spread or list(itertools.islice(filter(None, cells), 20))


@functools.lru_cache(maxsize=4096)
def words(heading: str) -> tuple[str, ...]:
    """A heading's words, in lower case. "HourUTC", "hour_utc" and "Hour (UTC)" are the same two words."""
    heading = re.sub(r"(?i)(k)ilo ?watt[ -]?hours?|(m)ega ?watt[ -]?hours?", r"\1\2wh", heading[:300])
    spaced = re.sub(r"(?i)([km])wh|\b([km])[ _]wh\b", lambda unit: f" {(unit[1] or unit[2]).lower()}wh ", heading)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", spaced)
    return tuple(re.findall(r"[^\W_円]+|[€$£¢¥円]", spaced.casefold()))


def first_lines(content: str) -> list[str]:
    return [line[:20_000] for line in content[:400_000].split("\n")[: 2 * SAMPLE_ROWS]]


def split_line(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def unwrapped(content: str) -> str:
    """Take the quotes off whole lines: a spreadsheet that expected another separator saves each line as one cell."""
    lines = content.split("\n")
    return "\n".join(line[1:-1].replace('""', '"') if line[:1] == line[-1:] == '"' else line for line in lines)


def csv_lines(content: str, source: str, separator: str) -> Iterator[NumberedRow]:
    lines = (line[0] for line in re.finditer(r".*\n|.+", content))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    before = 0
    try:
        for cells in reader:
            if reader.line_num > before + 1:
                later = [line for cell in cells for line in cell.split("\n")[1:] if separator in line]
                if any(time_cells.is_dated(part.strip(' "')) for line in later for part in line.split(separator)):
                    raise csv.Error("a quote is left open, and takes in the rows below")
            before = reader.line_num
            yield before, cells
    except csv.Error as error:
        raise InputError(f"{source}, line {before + 1}", str(error), "Check its quotes.") from None


def filled(lines: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
    return ((number, cells) for number, raw in lines if any(cells := [cell.strip() for cell in raw]))


def from_csv(content: str, source: str, limits: SizeLimits, unwrap: bool = True) -> Sheet:
    head = first_lines(content)

    @functools.cache
    def fitness(separator: str) -> int:
        rows = (split_line(line, separator) for line in head if separator in line)
        return sum(len(cells) > 1 and (_date_column(cells) is not None or _has_bare_date(cells)) for cells in rows)

    separator = max(SEPARATORS, key=lambda separator: (fitness(separator), "".join(head).count(separator)))
    if not fitness(separator) and unwrap and any(line.startswith('"') for line in head):
        return from_csv(unwrapped(content), source, limits, unwrap=False)
    sheet = _table(csv_lines(content, source, separator), source, "line", separator, limits)
    if sheet is None:
        raise InputError(source, *NO_TABLE)
    return sheet


def from_workbook(data: bytes, source: str, wanted: Sequence[str], limits: SizeLimits) -> Sheet:
    """A workbook's price table. Sheets with one header, such as a year's months, are joined, with a column of names."""
    sheets: dict[str, Sheet] = {}
    for name, lines in unpacking.worksheets(data, source):
        if sheet := _table(lines, f"{source}, sheet {quoted(name)}", "row", "", limits):
            sheets[name] = sheet
    sheets = {name: sheet for name, sheet in sheets.items() if name in wanted} or sheets
    if not sheets:
        raise InputError(source, *NO_TABLE)
    first = next(iter(sheets.values()))
    if any(sheet.header != first.header for sheet in sheets.values()):
        raise InputError(source, "it has several tables", f"Pass --zone with one of: {', '.join(map(quoted, sheets))}.")
    return stacked(sheets, source)


def stacked(sheets: dict[str, Sheet], source: str) -> Sheet:
    first = next(iter(sheets.values()))
    columns: list[Sequence[str]] = [
        list(itertools.chain(*parts)) for parts in zip(*(sheet.columns for sheet in sheets.values()), strict=True)
    ]
    columns.append([name for name, sheet in sheets.items() for _ in sheet.numbers])
    numbers = [number for sheet in sheets.values() for number in sheet.numbers]
    return Sheet(
        source=source if len(sheets) > 1 else first.source,
        titles=first.titles,
        header=[*first.header, "sheet"],
        columns=columns,
        numbers=numbers,
        row_name="row",
    )


def _has_bare_date(cells: Sequence[str]) -> bool:
    return len(cells) > 4 and _BARE_DATE.fullmatch(" ".join(cells[:3])) is not None


def _date_column(cells: Sequence[str]) -> int | None:
    dated = (i for i, cell in enumerate(cells[:30]) if time_cells.is_dated(cell.strip()))
    return next(dated, 0 if cells and time_cells.SERIAL_DAY.fullmatch(cells[0].strip()) else None)


def _table(
    lines: Iterable[NumberedRow], source: str, row_name: str, separator: str, limits: SizeLimits
) -> Sheet | None:
    rest = filled(lines)
    head = list(itertools.islice(rest, SAMPLE_ROWS))
    if one_day := _one_day_across(
        head,
        rest,
        Sheet(source=source, titles=[], header=[], columns=[], numbers=[], row_name=row_name, separator=separator),
    ):
        return one_day
    rest = _with_days(_with_dates_joined(itertools.chain(head, rest)))
    head = list(itertools.islice(rest, SAMPLE_ROWS))
    dated = [None if cells[0].startswith("#") or len(cells) < 2 else _date_column(cells) for _, cells in head]
    counts = Counter(column for column in dated if column is not None)
    if not counts:
        return None
    column = max(counts, key=lambda column: (counts[column], column == dated[-1]))
    # A title may hold a date too, but the table's rows follow each other.
    first = next((i for i, at in enumerate(dated) if at == column == [*dated, at][i + 1]), dated.index(column))
    above = [cells for _, cells in head[:first]]
    # The header is the last wide row with no number where the rows have theirs: any below it are rows gone wrong.
    wide = [i for i, cells in enumerate(above) if sum(map(bool, cells)) > 1 and not _is_row(cells, head[first][1])]
    if wide:
        at = wide[-1]
        if at - 1 in wide and (not any(above[at][column : column + 1]) or is_units(above[at])):
            at -= 1
        under = [
            cells for cells in above[at + 1 :] if not cells[0].startswith("#") and not _is_row(cells, head[first][1])
        ]
        header = [" ".join(filter(None, parts)) for parts in itertools.zip_longest(above[at], *under)]
        body = [line for line in head[at + 1 : first] if line[1] not in under] + head[first:]
        titles = above[:at]
        repeated = above[at]
    else:
        header = [f"column {n}" for n in range(1, len(head[first][1]) + 1)]
        body = [line for line in head[:first] if _is_row(line[1], head[first][1])] + head[first:]
        titles = above
        repeated = []
    while not header[-1] and len(header) > 2:
        header.pop()
    rows = _rows(itertools.chain(body, rest), len(header), repeated, f"{source}, {row_name}", limits)
    numbers, table = zip(*rows, strict=True)
    columns: list[Sequence[str]] = list(zip(*table, strict=True))
    sheet = Sheet(
        source=source,
        titles=[" ".join(filter(None, t)) for t in titles],
        header=header,
        columns=columns,
        numbers=numbers,
        row_name=row_name,
        separator=separator,
    )
    return hours_downwards(sheet, limits)


def _with_dates_joined(lines: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
    """Where year, month and day have a column each, put the whole date in the year's."""
    parts: list[int] = []
    for number, cells in lines:
        if not parts and number < SAMPLE_ROWS:
            names = [cell.lower() for cell in cells]
            named = [next((i for i, name in enumerate(names) if name in part), -1) for part in _DATE_PARTS]
            parts = named if min(named) >= 0 else [0, 1, 2] if _has_bare_date(cells) else []
        if parts and len(cells) > max(parts) and all(cells[i].isdecimal() for i in parts):
            cells[parts[0]] = "-".join(cells[i] for i in parts)
            cells[parts[1]] = ""
            cells[parts[2]] = ""
        yield number, cells


def _with_days(lines: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
    """Where a date stands alone above its day's times, put it before each of them."""
    day = ""
    held = None
    for number, cells in lines:
        if not any(cells[1:]) and (found := time_cells.moment(cells[0])) and found.day and not found.second:
            day = found.day
            held = (number, cells)
            continue
        if day and (at := (time_cells.period(cells[0]) or (time_cells.moment(cells[0]),))[0]) and not at.day:
            cells[0] = f"{day} {re.sub(' ?- ?', ' - ', cells[0])}"
            held = None
        elif held and time_cells.is_dated(cells[0]):
            yield held  # a row that lacks its price
            day = ""
            held = None
        yield number, cells


def _is_row(cells: list[str], usual: list[str]) -> bool:
    def numeric(row: list[str]) -> list[bool]:
        return [re.fullmatch(r"[-+]?[\d.,]+", cell) is not None for cell in row]

    own = numeric(cells)
    return (
        bool(cells[0])
        and any(own)
        and own[1:] == numeric(usual)[1:]
        and sum(map(bool, map(_HOUR_HEADING.fullmatch, cells))) < 20
    )


def is_units(cells: list[str]) -> bool:
    return all(
        re.fullmatch(r"(?i)[\[(].*[\])]|\S{1,5}/[km]wh|[km]wh?|utc|cet\S*|string|number|date|he?|[$€£-]?", cell)
        for cell in cells
    )


def _rows(
    lines: Iterable[NumberedRow], width: int, header: list[str], place: str, limits: SizeLimits
) -> Iterator[tuple[int, tuple[str, ...]]]:
    for count, (number, cells) in enumerate(lines, 1):
        if count * width > limits.cells:  # short rows under a wide header
            limits.check(f"{place} {number}", count, count * width)
        if cells[0].startswith("#") or cells == header:
            continue
        if len(cells) != width:
            if any(cells[width:]) and any(map(time_cells.is_dated, cells[:width])):
                raise InputError(f"{place} {number}", *TOO_MANY_CELLS)
            cells = cells[:width] + [""] * (width - len(cells))
        yield number, tuple(cells)


def _hours_in(header: list[str]) -> dict[int, str]:
    """The columns that stand for the hours or periods of a day, if a whole day has them."""
    hours = {
        i: found[1] or found[0] for i, name in enumerate(header) if (found := _HOUR_HEADING.fullmatch(name.lower()))
    }
    for i, name in enumerate(header):
        if found := _QUARTER_HEADING.fullmatch(name):
            hours[i] = str((int(found[1]) - 1) * 4 + int(found[2]))
    return hours if len(hours) >= 23 else {}


def hours_downwards(sheet: Sheet, limits: SizeLimits) -> Sheet:
    """A table with a column for each hour of the day, as one with a row for each."""
    if not (hours := _hours_in([name.rpartition(".")[2] for name in sheet.header])):
        return sheet
    limits.check(sheet.source, len(hours) * len(sheet.numbers), row_name="prices")
    # Those after the hours hold the day's mean and the like.
    others = [i for i in range(len(sheet.header)) if i < min(hours) or time_cells.is_dated(sheet.columns[i][0])]
    cells = [(row, i) for row in range(len(sheet.numbers)) for i in hours if sheet.columns[i][row]]
    columns: list[Sequence[str]] = [[sheet.columns[i][row] for row, _ in cells] for i in others]
    columns += [[hours[i] for _, i in cells], [sheet.columns[i][row] for row, i in cells]]
    header = [*(sheet.header[i] for i in others), "hour", "value"]
    return replace(sheet, header=header, columns=columns, numbers=[sheet.numbers[row] for row, _ in cells])


def _one_day_across(lines: list[NumberedRow], rest: Iterator[NumberedRow], empty: Sheet) -> Sheet | None:
    """A report with its one date in the title, the hours across and a row for each series, turned on its side."""
    at = next((i for i, (_, cells) in enumerate(lines) if _hours_in(cells)), None)
    if at is None or any(_date_column(cells) is not None or _has_bare_date(cells) for _, cells in lines[at:]):
        return None
    hours = _hours_in(lines[at][1])
    titles = [cell for _, cells in lines[:at] for cell in cells if cell]
    days = {cell for cell in titles if (found := time_cells.moment(cell)) and found.day and not found.second}
    if len(days) != 1 or not any(any(cells[: min(hours)]) for _, cells in lines[at + 1 :]):
        return None
    below = [*lines[at + 1 :], *itertools.islice(rest, _MAX_SERIES)]
    if len(below) > _MAX_SERIES:
        raise InputError(empty.source, f"it has over {_MAX_SERIES:,} series", "Keep the rows that matter.")
    rows = [cells + [""] * (max(hours) + 1 - len(cells)) for _, cells in below if any(cells[: min(hours)])]
    hours = {i: hour for i, hour in hours.items() if any(cells[i] for cells in rows)}
    columns: list[Sequence[str]] = [list(days) * len(hours), list(hours.values())]
    columns += [[cells[i] for i in hours] for cells in rows]
    header = ["date", "hour", *(" ".join(filter(None, cells[: min(hours, default=1)])) for cells in rows)]
    return replace(
        empty, titles=titles, header=header, columns=columns, numbers=[i + 1 for i in hours], row_name="column"
    )
