"""A push, on the wire and as a change to the inputs. A bare table is a whole push; an envelope can say more."""

import json
from dataclasses import asdict, dataclass, fields, replace
from datetime import tzinfo

from aggregator.operator import fed, price_checks
from aggregator.operator.caps_and_prices import Configured, Inputs
from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.tables import Table
from valleyfill.model.weekly import Weekly
from valleyfill.parsing import text
from valleyfill.parsing.caps.cap_file import read_cap_file
from valleyfill.parsing.prices.price_file import Hints, read_price_file
from valleyfill.parsing.sheets.rows import MAX_BYTES
from valleyfill.parsing.text import iso, spoken
from valleyfill.parsing.weekly_toml import is_weekly, read_weekly
from valleyfill.protocol import topics

VERSION = 1
_MAX_BY = 80


@dataclass(frozen=True, slots=True)
class Envelope:
    """The field names are the envelope's format: see docs/protocol.md."""

    table: str = ""
    by: str = ""  # as the sender says: MQTT does not tell who published
    id: str = ""  # makes the push's digest its own
    confirmed: bool = False
    dry_run: bool = False
    report: bool = False
    clear: bool = False
    start: str = ""
    end: str = ""

    def payload(self) -> bytes:
        return json.dumps({"v": VERSION} | {key: value for key, value in asdict(self).items() if value}).encode()


@dataclass(frozen=True, slots=True)
class InputChange:
    inputs: Inputs
    message: str
    questions: tuple[str, ...] = ()
    since_s: float = OPEN_END_S  # of the prices that it gives


def open_envelope(payload: bytes, source: str) -> tuple[Envelope, bytes]:
    """What is asked, and the table that it is asked of."""
    if len(payload) > MAX_BYTES:
        raise InputError(source, f"it is over {MAX_BYTES // 10**6} MB", "Cut it down to the times that matter.")
    try:
        values = json.loads(payload) if b'"v"' in payload else None
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict) or "v" not in values:
        return Envelope(), payload
    if values.pop("v") != VERSION:
        raise InputError(source, f"its format is not {VERSION}", "Use the same release as the aggregator.")
    kinds = {column.name: type(column.default) for column in fields(Envelope)}
    for key, value in values.items():
        if type(value) is not kinds.get(key):
            raise InputError(source, f"{quoted(key)} is not a known key, or is of the wrong type", suggest(key, kinds))
    by = "".join(c if c.isprintable() else "?" for c in values.get("by", "")[:_MAX_BY])
    envelope = replace(Envelope(**values), by=by)
    return envelope, envelope.table.encode(errors="replace")


def change_prices(data: bytes, inputs: Inputs, config: Configured, utc_s: float, zone: tzinfo) -> InputChange:
    source = topics.OPERATOR_PRICES
    fed_prices = fed.prices(inputs.fed, config.feeds, lambda table: table)
    in_use = fed_prices.overlaid(inputs.tariff(utc_s))
    if is_weekly(data):
        weekly = read_weekly(data, source, zone, "price")
        changed = inputs.with_prices(weekly, utc_s)
        asked = price_checks.questions(changed.tariff(utc_s).since(utc_s), "", in_use, utc_s, zone)
        message = "A weekly tariff is set from now, with no end."
        if fed_ahead := fed_prices.since(utc_s).spans:
            until = spoken(fed_ahead[-1].end_s, zone)
            message += f" It counts only where no feed has a price, and the feeds have some until {until}."
        return InputChange(changed, message, tuple(asked))
    file = read_price_file(data, source, Hints(zone), MAX_BYTES)
    table = file.table
    changed = inputs.with_prices(file.table, utc_s)
    subject = f"{len(table.spans)} prices are" if table.spans[1:] else "One price is"
    tariff = fed_prices.overlaid(changed.tariff(utc_s))
    gaps = price_checks.gaps_note(tariff, zone, table.spans[0].start_s, table.spans[-1].end_s)
    notes = (
        f"{subject} set {_period(table, zone)}.",
        *file.notes,
        gaps,
        price_checks.running_out(tariff, utc_s, zone, config.has_price_feeds),
    )
    asked = price_checks.questions(table, file.currency, in_use, utc_s, zone)
    return InputChange(changed, " ".join(filter(None, notes)), tuple(asked), table.spans[0].start_s)


def change_cap(
    envelope: Envelope, data: bytes, inputs: Inputs, config: Configured, utc_s: float, zone: tzinfo
) -> InputChange:
    source = topics.OPERATOR_CAP
    if envelope.clear:
        return _clear(envelope, inputs, config, utc_s, zone)
    given: Table | Weekly
    if is_weekly(data):
        given = read_weekly(data, source, zone, "kw")
        values = [given.usual, *(band.value for band in given.bands)]
        message = "A weekly cap is set from now."
    else:
        file = read_cap_file(data, source, zone, utc_s)
        given = file.table
        if given.spans[-1].end_s <= utc_s:
            raise InputError(source, "every time in it is past", "Check its dates.")
        values = [span.value for span in given.spans]
        subject = f"{len(values)} caps are" if values[1:] else f"A cap of {values[0]:g} kW is"
        message = " ".join([f"{subject} set {_period(given, zone)}.", *file.notes])
    if max(values) > config.hard_limit_kw:
        limit = f"the hard limit of {config.hard_limit_kw:g} kW"
        if len(values) == 1:
            raise InputError(source, f"{values[0]:g} kW is over {limit}", "Give less, or change it in fleet.toml.")
        message += f" Those over {limit} are held to it."
    origin = f"a push{f' by {envelope.by}' if envelope.by else ''} on {spoken(utc_s, zone)}"
    return InputChange(inputs.with_cap(given, utc_s, origin), message)


def _clear(envelope: Envelope, inputs: Inputs, config: Configured, utc_s: float, zone: tzinfo) -> InputChange:
    start_s = text.instant_s(envelope.start, zone, "start") if envelope.start else 0.0
    end_s = text.instant_s(envelope.end, zone, "end") if envelope.end else OPEN_END_S
    changed = inputs.without_pushed_caps(start_s, end_s, utc_s)
    count = len(inputs.pushed_caps) - len(changed.pushed_caps)
    if not count and (envelope.start or envelope.end):
        raise InputError(
            topics.OPERATOR_CAP, "no pushed cap lies within that period", 'See "valleyfill-fleet cap show".'
        )
    at_s = max(start_s, utc_s)
    span, origin = changed.caps(config, at_s, at_s + 1)[0]
    cleared = (
        f"{count} pushed caps are" if count > 1 else "One pushed cap is" if count else "No cap was pushed, so none is"
    )
    return InputChange(
        changed, f"{cleared} cleared. The cap on {spoken(at_s, zone)} is {span.value:g} kW, from {origin}."
    )


def _period(table: Table, zone: tzinfo) -> str:
    until = "with no end" if table.spans[-1].end_s >= OPEN_END_S else f"until {iso(table.spans[-1].end_s, zone)}"
    return f"from {iso(table.spans[0].start_s, zone)} {until}"
