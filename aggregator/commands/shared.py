"""What the operator's commands share."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aggregator.config import FleetConfig, read_config
from valleyfill.runtime import commands
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.last_good import config_in_use

if TYPE_CHECKING:
    from rich.console import Console

SERVE = "valleyfill-fleet serve"
config_option = commands.config_option("fleet.toml")


def running_config(path: Path) -> FleetConfig:
    """The config that the aggregator goes by, so that a broken edit cannot stop the operator lowering the cap."""
    return config_in_use(path, read_config, SERVE)


def console() -> "Console":
    from rich.console import Console

    return Console(markup=False, highlight=False, emoji=False)


def print_result(result: Json, as_json: bool) -> None:
    if as_json:
        commands.print_json(result)
    if not result["ok"]:
        click.echo(f"Error: {result['message']}", err=True)
        raise click.exceptions.Exit(2 if result["message"].count("Nothing was changed.") else 1)
    if not as_json:
        click.echo(result["message"])


def when(time: str | None) -> str:
    return f"{datetime.fromisoformat(time):%a %d %b %H:%M}" if time else "-"


def peak_sentence(peak: Json) -> str:
    if not peak["start"]:
        return f"{peak['month']} has no peak yet."
    window = f"in the {peak['minutes']} minutes from {when(peak['start'])}"
    return f"The peak of {peak['month']} is {peak['kw']:g} kW, {window}, and costs {peak['cost']:.2f}."
