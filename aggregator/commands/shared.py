"""What the operator's commands share."""

from datetime import datetime
from typing import TYPE_CHECKING

import click

from valleyfill.runtime import commands
from valleyfill.runtime.control import Json

if TYPE_CHECKING:
    from rich.console import Console

SERVE = "valleyfill-fleet serve"
config_option = commands.config_option("fleet.toml")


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
