"""`valleyfill-fleet prices`: show how a price file is read, push it, and try the feeds."""

import functools
import json
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any

import click

from aggregator.commands.push_client import push
from aggregator.commands.shared import config_option, console, print_result, running_config
from aggregator.config import read_config
from aggregator.feeds.config import Feed
from aggregator.feeds.fetch import fetch
from aggregator.feeds.publisher import ANY_URL
from aggregator.feeds.web import FeedError
from aggregator.operator import prepare_push
from aggregator.operator.caps_and_prices import Configured
from aggregator.operator.envelope import Envelope
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Table
from valleyfill.parsing.prices.price_file import DATE_ORDERS, MAX_FILE_BYTES, Hints
from valleyfill.parsing.text import iso, spoken, typed_zone
from valleyfill.protocol import topics
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.commands import json_option, print_json
from valleyfill.runtime.files import read_input

_BAR = 40


@click.group()
def prices() -> None:
    """Look at a price file, push it, or try the feeds."""


def _price_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the FILE argument, and the options that say how to read it, as `hints`."""

    @click.argument("file", type=click.Path(path_type=Path))
    @click.option("--timezone", help="The zone of times with no offset, such as Europe/Berlin.")
    @click.option("--zone", "series", multiple=True, help="The column, area, node or series to read.")
    @click.option("--unit", default="", help="Such as EUR/MWh or p/kWh, if the file does not say.")
    @click.option("--dates", type=click.Choice(DATE_ORDERS), help="How to read 01/02/2027.")
    @click.option("--ends", is_flag=True, help="Each time marks the end of its interval.")
    @functools.wraps(command)
    def with_hints(
        timezone: str | None, series: tuple[str, ...], unit: str, dates: str | None, ends: bool, **rest: Any
    ) -> None:
        zone = typed_zone(timezone) if timezone else None
        command(hints=Hints(zone, tuple(filter(None, series)), unit, dates or "", ends), **rest)

    return with_hints


@prices.command()
@json_option
@_price_file
def show(file: Path, hints: Hints, as_json: bool) -> None:
    """Show how a file is read. It needs no config."""
    now_s = time.time()
    draft = prepare_push.draft_prices(read_input(file, MAX_FILE_BYTES), str(file), hints, now_s)
    table = draft.file.table
    zone = hints.zone or draft.file.zone or UTC
    if as_json:
        at = functools.lru_cache(maxsize=2)(lambda utc_s: iso(utc_s, zone))
        rows = (json.dumps({"start": at(s.start_s), "end": at(s.end_s), "price": s.value}) for s in table.spans)
        click.echo("[\n" + ",\n".join(rows) + "\n]")
    else:
        _print_prices(draft, now_s, zone)
    for line in (*draft.notes(zone), *draft.questions(now_s, zone)):
        click.echo(f"! {line}", err=as_json)


@prices.command("push")
@click.option("--yes", is_flag=True, help="Use the prices even if they look wrong.")
@config_option
@json_option
@_price_file
def prices_push(file: Path, hints: Hints, yes: bool, config_path: Path, as_json: bool) -> None:
    """Push a price file. It replaces the times that it covers."""
    config = running_config(config_path)
    now_s = time.time()
    hints = replace(hints, zone=hints.zone or config.zone)
    draft = prepare_push.draft_prices(read_input(file, MAX_FILE_BYTES), str(file), hints, now_s)
    envelope = Envelope(draft.to_push(str(file), now_s), confirmed=yes)
    result = push(config, topics.OPERATOR_PRICES, envelope)
    if "questions" in result and sys.stdin.isatty() and not as_json:
        click.confirm(f"{' '.join(result['questions'])} Use these prices?", abort=True)
        result = push(config, topics.OPERATOR_PRICES, replace(envelope, confirmed=True))
    if result["ok"]:
        read_in = [] if draft.file.zone is None else [f"Its times were read in {draft.file.zone}."]
        result["message"] = " ".join([result["message"], *read_in, *draft.file.notes])
    print_result(result, as_json)


@prices.command("fetch")
@config_option
@json_option
def prices_fetch(config_path: Path, as_json: bool) -> None:
    """Call each feed of the config once, and show what it gives. It changes nothing."""
    config = read_config(config_path)
    if not config.feeds:
        fix = 'Add one, like [[feed]] with source = "energy-charts" and zone = "DE-LU" below it.'
        raise InputError(str(config_path), "it has no feed", fix)
    figures = config.read_tables()
    rows = [_tried(feed, figures, config.zone) for feed in config.feeds]
    if as_json:
        print_json({"ok": all(row["ok"] for row in rows), "feeds": rows})
    else:
        click.echo("\n".join(f"{row['name']}: {row['message']}" for row in rows))
    if not all(row["ok"] for row in rows):
        raise click.exceptions.Exit(1)


def _tried(feed: Feed, figures: Configured, zone: tzinfo) -> Json:
    row = {"source": feed.source, "name": feed.title, "ok": False, "until": None}
    now_s = time.time()
    try:
        table = fetch(feed, now_s)
    except FeedError as error:
        return row | {"message": str(error)}
    if not table.spans or (end_s := table.spans[-1].end_s) <= now_s:
        fix = "Its file is out of date." if feed.source == ANY_URL else "If that lasts, check its keys."
        return row | {"message": f"It answers, but has nothing for the time to come. {fix}"}
    message = f"{len(table.spans)} values until {spoken(end_s, zone)}, {_range(table)} "
    unit = f"{feed.currency} per kWh".strip()
    if feed.use.is_solar:
        message += "kW."
    elif feed.includes_fees:
        message += f"{unit}, with fees and tax."
    else:
        message += f"{unit}, before fees and tax. With those, {_range(figures.with_fees(table))}."
    return row | {"ok": True, "until": iso(end_s, zone), "message": message}


def _range(table: Table) -> str:
    values = [span.value for span in table.spans]
    return f"from {min(values):.4g} to {max(values):.4g}"


def _print_prices(draft: prepare_push.PriceDraft, now_s: float, zone: tzinfo) -> None:
    out = console()
    spans = draft.file.table.spans
    values = [span.value for span in spans]
    unit = f"{draft.file.currency} per kWh".strip()
    period = f"from {spoken(spans[0].start_s, zone, year=True)} until {spoken(spans[-1].end_s, zone, year=True)}"
    out.print(f"{len(spans)} prices in {quoted(draft.file.column)}, {period}, shown in {zone}.", soft_wrap=True)
    out.print(f"Lowest {min(values):.4g}, mean {sum(values) / len(values):.4g}, highest {max(values):.4g} {unit}.")
    shown_s = now_s if spans[0].start_s <= now_s < spans[-1].end_s else spans[0].start_s
    midnight = datetime.fromtimestamp(shown_s, zone).replace(hour=0, minute=0, second=0, microsecond=0)
    if (
        spans[0].start_s > (midnight + timedelta(hours=12)).timestamp()
        and spans[-1].end_s > (midnight + timedelta(1.5)).timestamp()
    ):
        midnight += timedelta(1)  # the first whole day
    _print_day(draft.file.table, midnight)


def _print_day(table: Table, midnight: datetime) -> None:
    """Draw one day's prices: a bar for each hour's mean."""
    from rich.text import Text

    out = console()
    means = {}
    for hour_s in range(int(midnight.timestamp()), int((midnight + timedelta(1)).timestamp()), HOUR_S):
        spans = table.clipped(hour_s, hour_s + HOUR_S)
        seconds = sum(span.end_s - span.start_s for span in spans)
        means[hour_s] = sum(s.value * (s.end_s - s.start_s) for s in spans) / seconds if spans else None
    known = [0.0, *filter(None, means.values())]
    scale = _BAR / (max(known) - min(known) or 1)
    zero = round(-min(known) * scale)
    out.print(f"\n{midnight:%A %d %B %Y}")
    for hour_s, mean in means.items():
        label = f"{datetime.fromtimestamp(hour_s, midnight.tzinfo):%H:%M %Z}".ljust(11)
        if mean is None:
            out.print(f"{label} no price", style="dim")
            continue
        width = round(abs(mean) * scale)
        bar = ("#" * min(width, zero)).rjust(zero) + "|" if mean < 0 else " " * zero + "|" + "#" * width
        out.print(Text.assemble(f"{label}{mean:9.4f} ", (bar, "green" if mean < 0 else "cyan")))
