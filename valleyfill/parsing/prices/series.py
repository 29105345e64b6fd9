"""Which rows and which column of a table are the prices that the operator means, and in what unit."""

import math
import re
import statistics
from collections.abc import Iterable, Sequence

from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing.columns.price_time_columns import TimeLayout
from valleyfill.parsing.sheets import time_cells, units
from valleyfill.parsing.sheets.open_questions import Questions, listed
from valleyfill.parsing.sheets.sheet import Sheet, words
from valleyfill.parsing.sheets.units import PriceUnit

_COUNTERS = re.compile(
    r"\b(id|geoid|pos|position|group|version|index|nr|no|nbr|sequence|year|month|day|week|interval|ptid|unnamed)\b|^$"
)
_QUANTITIES = re.compile(
    r"demand|load|volum|consum|verbrauch|generation|capacity|exchange|voltage|"
    r"renewab|temperat|co2|carbon|percent|(?<!per )\b[km]wh\b"
)
_GRADES = re.compile(r"\b(level|rank|ranking|class|category|code|id|type|status|signal)$")
_COMPONENTS = re.compile(r"congest|loss|component|system energy|\b(mcc|mlc|mcl|mce|ghg)\b")
_PLACES = re.compile(r"\b(area|zone|node|region|regionid|point|hub|country|location)\b")
_FOOTER = re.compile(r"(?i)(min|max|av|mean|total|sum|base|peak|off|mittel|durchschnitt|gesamt)\D*\d?")
_EXTRAS = re.compile(
    r"\b(total|spot|gross|brutto|value|fees?|tax|taxes|vat|surcharge|levy|markup|margin|discount|factor|multiplier|mwst|steuer)\b"
)
_AGAIN = " Repeat it for a further choice."
_OWN_HEADINGS = {"time", "start", "end", "price"}
_PLAIN_WORDS = _OWN_HEADINGS | {"timestamp", "datetime", "date", "day", "hour", "period", "from", "to", "until", "utc"}
_LIKELY_CENTS = 5.0  # above what a kWh costs in kroner
_PLAIN_PRICE = 1.0  # a usual price above this may be in cents


def without_footer(sheet: Sheet, layout: TimeLayout) -> Sheet:
    """The sheet without the totals and notes under its table."""
    times = sheet.columns[layout.used[0]]
    count = len(sheet.numbers)
    while count > 1 and not time_cells.is_dated(times[count - 1]):
        cells = [column[count - 1] for column in sheet.columns]
        if any(map(units.is_amount, cells)) and not any(map(_FOOTER.fullmatch, cells[:2])):
            break
        count -= 1
    return sheet if count == len(sheet.numbers) else sheet.only(range(count))


def choose(
    sheet: Sheet, layout: TimeLayout, wanted: Sequence[str], unit: PriceUnit | None, questions: Questions
) -> tuple[Sheet, list[int]]:
    """The rows of one series, and the column of its prices.

    If the user must be asked, all the columns that may be it.
    """
    names = [" ".join(words(heading)) for heading in sheet.header]
    rest = [i for i in range(len(names)) if i not in layout.others]
    numeric = [i for i in rest if _is_numeric(sheet, i) or names[i] == "price"]
    labels = [i for i in sorted({*rest} - {*numeric}) if sheet.sample(i)] + [
        i for i in numeric if _COUNTERS.search(names[i]) and not _is_price(sheet.header[i])
    ]
    prices = _price_columns(sheet, numeric, names)
    for word in wanted:
        cells = [(i, cell) for i in labels for cell in dict.fromkeys(sheet.columns[i])]
        options = [(i, sheet.header[i]) for i in numeric if i not in labels] + cells
        found = _matches(word, options)
        if found and found[0][0] not in labels:
            named = [i for i, _ in found if i not in labels]
            prices = [i for i in named if i in prices] or named
        elif found:
            kept = {cell for i, cell in found if i == found[0][0]}
            sheet = sheet.only([row for row, cell in enumerate(sheet.columns[found[0][0]]) if cell in kept])
        elif not _matches(word, [(0, label) for label in (*sheet.header, *sheet.titles)]):
            places = [i for i in labels if _PLACES.search(names[i]) or _tells_apart(sheet, layout, i)]
            choices = [cell for i, cell in cells if i in places] + [sheet.header[i] for i in prices]
            raise InputError(sheet.source, f"it has no series {quoted(word)}", _choose_from(choices))
    if unit and unit.currency:
        prices = [i for i in prices if units.currency_in(sheet.header[i]) == unit.currency] or prices
    if not prices:
        raise InputError(sheet.source, "no row has a price", 'Give a column "price", or name one with --zone.')
    again = _AGAIN if wanted else ""
    for column in sorted(labels, key=lambda column: not {"LMP", "lmp"} & set(sheet.columns[column])):
        series = list(dict.fromkeys(filter(None, sheet.columns[column])))
        if len(series) > 1 and (_PLACES.search(names[column]) or _tells_apart(sheet, layout, column)):
            # A nodal price comes with the parts that it is the sum of.
            if not (whole := [cell for cell in series if cell.upper() == "LMP"]):
                cause = f"it has {len(series)} series in the column {quoted(sheet.header[column])}"
                questions.ask(sheet.source, cause, _choose_from(series) + again)
                again = _AGAIN
            kept_cell = (whole or series)[0]
            sheet = sheet.only([row for row, cell in enumerate(sheet.columns[column]) if cell == kept_cell])
    if len(prices) > 1:
        fix = _choose_from(sheet.header[i] for i in prices) + again
        questions.ask(sheet.source, f"{len(prices)} columns may be the price", fix)
    return sheet, prices


def extras_note(sheet: Sheet, layout: TimeLayout, column: int) -> str:
    """A note that fees, taxes or totals stand beside the price, and may have been meant instead, or as well."""
    others = [i for i in range(len(sheet.header)) if i != column and i not in layout.others]
    extras = [
        sheet.header[i] for i in others if _EXTRAS.search(" ".join(words(sheet.header[i]))) and _is_numeric(sheet, i)
    ]
    return f"The price is {quoted(sheet.header[column])} alone, without {listed(extras, 5)}." if extras else ""


def unit_of(sheet: Sheet, layout: TimeLayout, column: int, typed: PriceUnit | None) -> PriceUnit | None:
    """The unit of a column of prices. None if neither the file nor the operator says."""
    beside = [
        i
        for i, heading in enumerate(sheet.header)
        if re.search("(?i)unit|einheit|currency|uom", heading) and i != column
    ]
    cells = [list(dict.fromkeys(filter(None, sheet.columns[i]))) for i in beside]
    if mixed := next(
        (found for found in cells if len({(units.unit_in(c), units.currency_in(c)) for c in found}) > 1), None
    ):
        raise InputError(sheet.source, "its rows are in different units", _choose_from(mixed))
    labels = [sheet.header[column], *(found[0] for found in cells if found), *sheet.titles]
    stated = units.unit_in(labels[0]) or next(iter(_agreed(map(units.unit_in, labels[1:]))), None)
    currency = next(filter(None, map(units.currency_in, labels)), "")
    if stated == PriceUnit(1) and not any(map(units.names_money, labels)):
        # "Price per kWh" leaves open whether it is in cents.
        stated = None if typed or _usual(sheet, column) > _LIKELY_CENTS else stated
        if not (stated or typed):
            return None
    if typed and stated and typed.divisor != stated.divisor:
        label = next(label for label in labels if units.unit_in(label) == stated)
        raise InputError(
            sheet.source,
            f"it says {quoted(label)}, and --unit says otherwise",
            "Leave --unit out, or correct the file.",
        )
    if unit := stated or typed:
        return PriceUnit(unit.divisor, unit.currency or currency)
    other_unit = any(word == "mwh" or units.is_coin(word) for label in labels for word in words(label))
    return PriceUnit(1, currency) if not other_unit and _is_own_table(sheet, layout, column) else None


def _is_own_table(sheet: Sheet, layout: TimeLayout, column: int) -> bool:
    """Whether this is our "time,price" table, which is per kWh.

    One typed much like it counts too, unless its prices may as well be cents.
    """
    if words(sheet.header[column]) != ("price",) or sheet.wrapping > 1:
        return False
    used = [i for i, name in enumerate(sheet.header) if name != "sheet" and sheet.sample(i)]
    names = {" ".join(words(sheet.header[i])) for i in used}
    if names <= _OWN_HEADINGS | {"kw", "note", "notes", "comment"} and not sheet.wrapping:
        return True
    if sheet.row_name == "entry":
        # JSON with other keys is some program's answer.
        plain = names <= _OWN_HEADINGS
    else:
        plain = words(sheet.header[layout.used[0]])[:1] in [(word,) for word in _PLAIN_WORDS]
        plain = plain or {*used} <= {*layout.others, column}
    return plain and _usual(sheet, column) < _PLAIN_PRICE


def _usual(sheet: Sheet, column: int) -> float:
    return statistics.median([abs(price) for price in units.amounts(sheet, column, math.inf) if price] or [0])


def _agreed(found: Iterable[PriceUnit | None]) -> list[PriceUnit]:
    named = list(filter(None, found))
    return named if len({unit.divisor for unit in named}) == 1 else []


def _is_numeric(sheet: Sheet, column: int) -> bool:
    sample = [cell for cell in sheet.sample(column) if not units.is_blank(cell)]
    sample = sample or [cell for cell in set(sheet.columns[column]) if not units.is_blank(cell)][:50]
    return bool(sample) and sum(map(units.is_amount, sample)) * 2 >= len(sample)


def _is_price(heading: str) -> bool:
    name = " ".join(words(heading))
    if units.unit_in(heading) is not None or re.fullmatch(r"(spot )?per [km]wh", name):
        return True
    return any(map(units.PRICE_WORDS.search, words(heading))) and not _GRADES.search(name)


def _price_columns(sheet: Sheet, numeric: list[int], names: list[str]) -> list[int]:
    found = [i for i in numeric if _is_price(sheet.header[i]) and "exchange" not in names[i]]
    found = found or [
        i for i in numeric if not any(kind.search(names[i]) for kind in (_COUNTERS, _GRADES, _QUANTITIES))
    ]
    return [i for i in found if not _COMPONENTS.search(names[i])] or found


def _tells_apart(sheet: Sheet, layout: TimeLayout, column: int) -> bool:
    """Whether a column tells series apart: rows of one time differ in it, more often than a clock change explains."""
    if len(set(sheet.columns[column])) < 2:
        return False
    times = list(zip(*(sheet.columns[i] for i in layout.used), strict=True))
    count = len(set(times))
    return len(set(zip(times, sheet.columns[column], strict=True))) - count > min(12, count // 10)


def _matches(word: str, options: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The options that are this text, or else those that have its words in a row."""
    own = " ".join(words(word))
    exact = [option for option in options if option[1] == word]
    alike = [option for option in options if " ".join(words(option[1])) == own]
    # A code page may have lost the signs and accents.
    letters = re.sub(r"[^a-z0-9]", "", word.lower())
    stripped = [option for option in options if letters and re.sub(r"[^a-z0-9]", "", option[1].lower()) == letters]
    # Japanese has no spaces between its words.
    part = own if re.search("[\u3041-\u9fff]", own) else f" {own} "
    within = [option for option in options if own and part in f" {' '.join(words(option[1]))} "]
    return exact or alike or (stripped or within if part != own else within)


def _choose_from(choices: Iterable[str]) -> str:
    return f"Pass --zone with one of: {listed(choices)}."
