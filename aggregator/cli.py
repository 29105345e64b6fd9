"""The `valleyfill-fleet` command."""

import json
from datetime import datetime
from pathlib import Path

import click

from aggregator.config import read_config
from aggregator.push import push
from valleyfill.model import topics
from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.runtime import control
from valleyfill.runtime.commands import config_option, json_option, print_json
from valleyfill.runtime.control import Json
from valleyfill.runtime.files import read_input
from valleyfill.tariffs.plain import MAX_CAP_KW, read_prices
from valleyfill.tariffs.rows import MAX_BYTES, Row

_config_option = config_option("fleet.toml")
_SERVE = "valleyfill-fleet serve"
_ROWS_SHOWN = 50


@click.group()
@click.version_option(package_name="valleyfill")
def cli() -> None:
    """Keep a fleet's charging under its power cap."""


@cli.command()
@_config_option
def serve(config_path: Path) -> None:
    """Run the aggregator until it is stopped."""
    from aggregator.daemon import FleetDaemon
    from valleyfill.runtime import loop

    config = read_config(config_path)
    loop.run(lambda host: FleetDaemon(config, host), config.state_dir)


@cli.command()
@_config_option
@json_option
def status(config_path: Path, as_json: bool) -> None:
    """Show the cap, the load and every vehicle, those in trouble first."""
    answer = control.ask(read_config(config_path).state_dir, _SERVE, {"command": "status"})
    (print_json if as_json else _print_status)(answer)


@cli.command()
@click.argument("vehicle")
@_config_option
@json_option
def release(vehicle: str, config_path: Path, as_json: bool) -> None:
    """Free the power of a vehicle that is out of reach. Be sure first that it cannot charge."""
    result = control.ask(read_config(config_path).state_dir, _SERVE, {"command": "release", "vehicle": vehicle[:100]})
    if not result["ok"]:
        raise InputError("release", result["message"], 'See "valleyfill-fleet status".')
    _print_result(result, as_json)


@cli.group()
def cap() -> None:
    """Change the fleet's power cap."""


@cap.command("set", context_settings={"ignore_unknown_options": True})
@click.argument("kw")
@_config_option
@json_option
def cap_set(kw: str, config_path: Path, as_json: bool) -> None:
    """Set the cap from now, with no end."""
    payload = json.dumps({"kw": Row("cap set", {"KW": kw}).number("KW", 0, MAX_CAP_KW)}).encode()
    _print_result(push(read_config(config_path), topics.OPERATOR_CAP, payload), as_json)


@cli.group()
def prices() -> None:
    """Change the fleet's prices."""


@prices.command("push")
@click.argument("file", type=click.Path(path_type=Path))
@_config_option
@json_option
def prices_push(file: Path, config_path: Path, as_json: bool) -> None:
    """Push a time,price table. It replaces the times that it covers."""
    config, payload = read_config(config_path), read_input(file, MAX_BYTES)
    read_prices(payload, str(file), config.zone)  # here an error can name the file
    _print_result(push(config, topics.OPERATOR_PRICES, payload), as_json)


def _print_result(result: Json, as_json: bool) -> None:
    if as_json:
        print_json(result)
    if not result["ok"]:
        raise UnavailableError(result["message"])
    if not as_json:
        click.echo(result["message"])


def _print_status(status: Json) -> None:
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    load = f"{status['booked_kw']:g} kW booked and {status['metered_kw']:g} kW metered"
    console.print(f"{status['fleet']}: {load}, under a cap of {status['cap_kw']:g} kW.", soft_wrap=True)
    if status["prices_until"]:
        console.print(f"Prices are known until {_when(status['prices_until'])}.")
    for warning in status["warnings"]:
        console.print(f"! {warning}", soft_wrap=True)
    table = Table("Vehicle", "State", "Booked kW", "Metered kW", "Leaves", "Short kWh", box=None)
    for row in status["vehicles"][:_ROWS_SHOWN]:
        figures = ("-" if row[key] is None else f"{row[key]:.2f}" for key in ("booked_kw", "power_kw"))
        state = row["state"] if row["online"] or row["state"] == "replaced" else "out of reach"
        table.add_row(row["vehicle"], state, *figures, _when(row["next_departure"]), f"{row['shortfall_kwh']:.1f}")
    console.print(table if status["vehicles"] else "No vehicle has been heard from yet.")
    if len(status["vehicles"]) > _ROWS_SHOWN:
        console.print(f"And {len(status['vehicles']) - _ROWS_SHOWN} more: --json has them all.")


def _when(time: str | None) -> str:
    return f"{datetime.fromisoformat(time):%a %d %b %H:%M}" if time else "-"
