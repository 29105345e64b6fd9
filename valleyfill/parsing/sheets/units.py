"""Reads units of price, and columns of amounts, as publishers write them."""

import re
from typing import NamedTuple

from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing import text
from valleyfill.parsing.sheets.sheet import Sheet, words

PRICE_WORDS = re.compile(
    r"price|preis|prix|precio|prezzo|preco|preço|prijs|pris|hinta|hind|cena|tarif|プライス|価格|単価|"
    r"^(rrp|lb?mp|spp|rate|mcp|pun)$"
)
UNIT_FIX = "Pass --unit, such as EUR/MWh, EUR/kWh, ct/kWh or p/kWh."
_HUNDREDTHS = dict.fromkeys(
    ("c", "ct", "cts", "cent", "cents", "¢", "øre", "öre", "ore", "oere", "gr", "rp", "rappen"), ""
)
_HUNDREDTHS |= {"p": "GBP", "pence": "GBP", "gbx": "GBP", "eurocent": "EUR", "eurocents": "EUR", "snt": "EUR"}
_CODES = (
    "EUR USD GBP AUD NZD CAD CHF DKK SEK NOK ISK PLN CZK HUF RON BGN RSD UAH TRY JPY KRW CNY INR SGD BRL MXN ZAR PHP"
)
_CURRENCIES = {code.lower(): code for code in _CODES.split()}
_CURRENCIES |= {
    "€": "EUR",
    "euro": "EUR",
    "euros": "EUR",
    "£": "GBP",
    "yen": "JPY",
    "円": "JPY",
    "$": "",
    "dollars": "",
    "¥": "",
    "kr": "",
    "zł": "PLN",
}
_NO_VALUE = frozenset(("", "-", "--", "\u2013", "\u2014", "n/e", "n/a", "na", "#n/a", "null", "none", "n.a."))
_NO_VALUE |= {"nan", "nat", "<na>"}
_DECORATION = re.compile(rf"[\s'\u2019€$£¥]|{_CODES.replace(' ', '|')}")
# Digits and marks, as Japanese keyboards type them.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?!\1)(?:[.,]\d+)")


class PriceUnit(NamedTuple):
    divisor: int  # to the currency's main unit per kWh
    currency: str = ""


def currency_in(label: str) -> str:
    return next(filter(None, (_CURRENCIES.get(word) or _HUNDREDTHS.get(word) for word in words(label))), "")


def names_money(label: str) -> bool:
    return any(word in _CURRENCIES or word in _HUNDREDTHS for word in words(label))


def is_coin(word: str) -> bool:
    return len(word) > 1 and word in _HUNDREDTHS


def unit_in(label: str) -> PriceUnit | None:
    """The unit that a heading or a title names, if it names one in full."""
    parts = words(label)
    at = next((i for i, word in enumerate(parts) if word in ("kwh", "mwh")), None)
    if at is None:
        return None
    before = [word for word in parts[:at] if word not in ("per", "pro", "je", "in")]
    money = before[-1] if before else ""
    slash = re.search(r"(?i)/ ?[km]wh", label) is not None
    hundredths = money in _HUNDREDTHS or any(map(is_coin, parts))
    # An unknown word before "/kWh" may be a coin. Nobody prices a MWh in coins.
    per = (slash or parts[at - 1 : at] == ("per",)) if parts[at] == "mwh" else slash and not money
    if hundredths or money in _CURRENCIES or PRICE_WORDS.search(money) or per:
        return PriceUnit((100 if hundredths else 1) * (1000 if parts[at] == "mwh" else 1), currency_in(label))
    return None


def typed_unit(typed: str) -> PriceUnit:
    bare = re.sub(r"(?i)^per[ _]?", "", typed)
    unit = unit_in(typed) or (unit_in(f"/{bare}") if len(words(bare)) == 1 else None)
    if unit is None and re.fullmatch(r"[A-Z]{3}/kWh", typed):
        unit = PriceUnit(1, typed[:3])
    if unit is None:
        raise InputError("--unit", f"{quoted(typed)} is not a unit of price", UNIT_FIX)
    return unit


def is_blank(cell: str) -> bool:
    return cell.lower() in _NO_VALUE


def is_amount(cell: str) -> bool:
    return text.number(plain_number(cell)) is not None


def amounts(sheet: Sheet, column: int, most: float) -> list[float | None]:
    """A column's numbers, with None where it gives no value.

    The column as a whole tells which mark is the decimal one.
    """
    plain = {cell: plain_number(cell) for cell in dict.fromkeys(sheet.columns[column]) if not is_blank(cell)}
    unclear = {cell for cell, digits in plain.items() if text.may_group_thousands(digits.replace(".", ","))}
    marks = {mark for cell, digits in plain.items() if cell not in unclear for mark in ".," if mark in digits}
    comma = "," in marks or (not marks and sheet.separator == ";" and any("," in cell for cell in unclear))
    values: dict[str, float] = {}
    for cell, digits in plain.items():
        value = text.number(digits)
        cause = ""
        fix = "Write digits only, like 0.25."
        if value is None:
            cause = "not a number"
        elif cell in unclear and (("." in digits) == comma):
            cause = "which can be read in two ways"
            fix = "Write it with no mark for thousands, and the decimal mark of the other rows."
        elif abs(value) > most:
            cause = "which is out of range"
            fix = f"Give a value of at most {most:.15g}."
        if value is None or cause:
            raise InputError(sheet.place(sheet.columns[column].index(cell)), f"price is {quoted(cell)}, {cause}", fix)
        values[cell] = value
    return [values.get(cell) for cell in sheet.columns[column]]


def plain_number(cell: str) -> str:
    """A number with no currency signs or marks that can only group thousands, and any minus written in front."""
    cell = cell[:60].translate(_FULL_WIDTH)
    cell = _DECORATION.sub("", cell).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if cell.endswith("-") or (cell.startswith("(") and cell.endswith(")")):
        cell = "-" + cell.removesuffix("-").strip("()")
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell
