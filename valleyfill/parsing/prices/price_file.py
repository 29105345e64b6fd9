"""Reads the price file of any publisher. It knows how tables are built, and no publisher's file by name."""

from dataclasses import dataclass
from datetime import tzinfo

from valleyfill.model.errors import InputError, quoted
from valleyfill.model.tables import Table
from valleyfill.parsing.columns.price_intervals import Timeline
from valleyfill.parsing.columns.price_time_columns import find_layout
from valleyfill.parsing.prices import series
from valleyfill.parsing.prices.entsoe_documents import from_market_document
from valleyfill.parsing.sheets import sheet, units, unpacking
from valleyfill.parsing.sheets.json_sheet import from_tree, parse_json
from valleyfill.parsing.sheets.open_questions import Questions
from valleyfill.parsing.sheets.size_limits import SizeLimits
from valleyfill.parsing.sheets.xml_tree import parse_xml

MAX_FILE_BYTES = 128_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000
MAX_PRICE = 1e6
DATE_ORDERS = ("day-first", "month-first")
_SHOW = "valleyfill-fleet prices show FILE --json"


@dataclass(frozen=True, slots=True)
class Hints:
    """The user's answers to what a price file may leave unsaid."""

    zone: tzinfo | None = None  # for times with no offset, unless the file names its own
    series: tuple[str, ...] = ()
    unit: str = ""
    dates: str = ""
    marks_end: bool = False


@dataclass(frozen=True, slots=True)
class PriceFile:
    """The prices of a file, and how it was read."""

    table: Table  # per kWh, in the currency's main unit
    column: str = ""
    currency: str = ""
    zone: tzinfo | None = None  # in which its times were read, unless all have offsets
    notes: tuple[str, ...] = ()


def read_prices(data: bytes, source: str, zone: tzinfo | None) -> Table:
    return read_without_hints(data, source, zone).table


def read_without_hints(data: bytes, source: str, zone: tzinfo | None, unit: str = "") -> PriceFile:
    """Any price table that needs no hint but zone and unit. A missing row, or one with no price, is a gap."""
    try:
        return read_price_file(data, source, Hints(zone, unit=unit))
    except InputError as error:
        if " --" in str(error) and _SHOW not in str(error):
            detour = f'That is an option of "{_SHOW}", whose output is read as it is.'
            error.args = (f"{error} {detour}",)
        raise


def read_price_file(data: bytes, source: str, hints: Hints, max_bytes: int = MAX_FILE_BYTES) -> PriceFile:
    typed = units.typed_unit(hints.unit) if hints.unit else None
    cells = _sheet(data, source, hints.series, SizeLimits(max_bytes, MAX_ROWS, MAX_CELLS))
    layout = find_layout(cells)
    with Questions(source) as questions:
        cells, columns = series.choose(series.without_footer(cells, layout), layout, hints.series, typed, questions)
        column = columns[0]
        unit = series.unit_of(cells, layout, column, typed)
        amounts = units.amounts(cells, column, MAX_PRICE)
        if all(amount is None for amount in amounts) and not columns[1:]:
            raise InputError(source, "no row has a price", "Give a price beside each time.")
        if unit is None:
            what = "its prices are" if columns[1:] else f"{quoted(cells.header[column])} is"
            questions.ask(source, f"it does not say in what unit {what}", units.UNIT_FIX)
            unit = units.PriceUnit(1)
        scaled = {amount: None if amount is None else round(amount / unit.divisor, 12) for amount in set(amounts)}
        timeline = Timeline(cells, layout, hints.zone, [scaled[amount] for amount in amounts], questions)
        table = Table(tuple(timeline.spans(hints.dates, hints.marks_end)))
    is_named = any(sheet.words(name) == sheet.words(cells.header[column]) for name in hints.series)
    notes = tuple(filter(None, (*timeline.notes, "" if is_named else series.extras_note(cells, layout, column))))
    return PriceFile(table, cells.header[column], unit.currency, timeline.zone if timeline.zone_used else None, notes)


def _sheet(data: bytes, source: str, wanted: tuple[str, ...], limits: SizeLimits) -> sheet.Sheet:
    file = unpacking.opened(data, source, limits)
    if file.kind == "workbook":
        return sheet.from_workbook(file.workbook, source, wanted, limits)
    if file.kind == "xml":
        tree = parse_xml(file.content, source)
        return from_market_document(tree, source, limits) or from_tree(tree, source, wanted, limits)
    if unpacking.is_toml(file.content):
        fix = f'Here a table is needed: "{_SHOW}" prints one for the coming week.'
        raise InputError(source, "this is a weekly tariff", fix)
    if file.kind == "json":
        return from_tree(parse_json(file.content, source), source, wanted, limits)
    return sheet.from_csv(file.content, source, limits)
