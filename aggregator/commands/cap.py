"""`valleyfill-fleet cap`: show, set, push and clear the fleet's power cap."""

import time
from pathlib import Path

import click

from aggregator.commands.push_client import push
from aggregator.commands.shared import SERVE, config_option, console, print_result, running_config, when
from aggregator.config import SHARE_FIX, FleetConfig, share
from aggregator.operator import prepare_push
from aggregator.operator.envelope import Envelope
from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing import text
from valleyfill.parsing.caps.cap_file import MAX_CAP_KW, ROLES, read_cap_file, read_load, room_beside
from valleyfill.parsing.columns.roles import typed_columns
from valleyfill.parsing.prices.price_file import DATE_ORDERS
from valleyfill.parsing.sheets.rows import MAX_BYTES
from valleyfill.parsing.weekly_toml import is_weekly, read_weekly
from valleyfill.protocol import topics
from valleyfill.runtime import command_socket
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.commands import json_option, print_json
from valleyfill.runtime.files import read_input

_dry_run = click.option("--dry-run", is_flag=True, help="Change nothing, and say which vehicles would be short.")
_from = click.option("--from", "start", default="", metavar="TIME", help="Such as 17:00 or 2027-01-09T17:00.")
_until = click.option("--until", "end", default="", metavar="TIME", help="Such as 19:00.")


@click.group()
def cap() -> None:
    """Show or change the fleet's power cap."""


@cap.command()
@config_option
@json_option
def show(config_path: Path, as_json: bool) -> None:
    """Show the cap over the horizon, and where each value comes from."""
    from rich.table import Table

    rows = _caps(running_config(config_path))
    if as_json:
        print_json(rows)
        return
    table = Table("From", "Until", "kW", "Comes from", box=None)
    for row in rows:
        table.add_row(when(row["start"]), when(row["end"]), f"{row['kw']:g}", row["source"])
    console().print(table)


@cap.command("set", context_settings={"ignore_unknown_options": True})
@click.argument("kw")
@_from
@_until
@_dry_run
@config_option
@json_option
def cap_set(kw: str, start: str, end: str, dry_run: bool, config_path: Path, as_json: bool) -> None:
    """Set the cap: from now and with no end, unless a period is given."""
    config = running_config(config_path)
    envelope = Envelope(prepare_push.draft_cap(kw, start, end, time.time(), config.zone), dry_run=dry_run)
    print_result(push(config, topics.OPERATOR_CAP, envelope), as_json)


@cap.command("push")
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--share",
    "typed_share",
    metavar="PERCENT",
    help="FILE is the other load: allow this share of its peak, less that load.",
)
@click.option(
    "--peak-kw", type=click.FloatRange(0, MAX_CAP_KW), help="The peak for --share. Default: the file's highest load."
)
@click.option("--column", "columns", multiple=True, metavar="ROLE=HEADING", help="Such as end=Stop or ignore=Site.")
@click.option("--dates", type=click.Choice(DATE_ORDERS), help="How to read 01/02/2027.")
@_dry_run
@config_option
@json_option
def cap_push(
    file: Path,
    typed_share: str | None,
    peak_kw: float | None,
    columns: tuple[str, ...],
    dates: str | None,
    dry_run: bool,
    config_path: Path,
    as_json: bool,
) -> None:
    """Push a time,kw table, a weekly pattern, or the room that another load leaves."""
    config = running_config(config_path)
    data = read_input(file, MAX_BYTES)
    source = str(file)
    named = typed_columns(columns, ROLES)
    # Read here, where an error can name the file.
    if typed_share is not None:
        try:
            part = share(typed_share)
        except ValueError:
            raise InputError("--share", f"{quoted(typed_share)} is not a share", SHARE_FIX) from None
        given = room_beside(read_load(data, source, config.zone, dates or "", named), source, part, peak_kw)
    elif peak_kw is not None:
        raise InputError("--peak-kw", "it has no --share beside it", 'Add one, such as --share "90%".')
    elif is_weekly(data):
        read_weekly(data, source, config.zone, "kw")
        given = None
    else:
        given = read_cap_file(data, source, config.zone, time.time(), dates or "", named)
    table = prepare_push.cap_to_push(given, source) if given else text.decode(data, source)
    result = push(config, topics.OPERATOR_CAP, Envelope(table, dry_run=dry_run))
    if given and result["ok"]:
        result["message"] = " ".join([result["message"], *given.notes])
    print_result(result, as_json)


@cap.command()
@_from
@_until
@_dry_run
@config_option
@json_option
def clear(start: str, end: str, dry_run: bool, config_path: Path, as_json: bool) -> None:
    """Take back the pushed caps within a period. With no period, take back all, and go by fleet.toml."""
    config = running_config(config_path)
    start, end = prepare_push.period(start, end, time.time(), config.zone)
    print_result(
        push(config, topics.OPERATOR_CAP, Envelope(clear=True, start=start, end=end, dry_run=dry_run)), as_json
    )


def _caps(config: FleetConfig) -> list[Json]:
    """The caps over the horizon: from the running aggregator, or else from its files."""
    try:
        return list(command_socket.ask(config.state_dir, SERVE, {"command": "caps"})["caps"])
    except command_socket.NotRunningError:
        from aggregator import status
        from aggregator.storage.sqlite import stored_inputs

        click.echo("No aggregator runs here. These are the caps that it would start with.", err=True)
        tables = config.read_tables()
        now_s = time.time()
        inputs = stored_inputs(config.state_dir).with_config(tables, now_s)
        return status.caps(inputs, tables, now_s, config.grid.end_s(now_s), config.zone)
