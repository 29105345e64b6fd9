"""The options that `study` and `demo` share."""

from collections.abc import Callable
from typing import TypeVar

import click

from simulator.batteries import LEVELS
from valleyfill.model.errors import InputError

_Command = TypeVar("_Command", bound=Callable[..., None])


def batteries_options(command: _Command) -> _Command:
    level = click.option("--level", type=click.Choice(LEVELS), help="Whether agents can read it. Default: reader.")
    batteries = click.option("--batteries", is_flag=True, help="Each name is one car of cars.csv, with no schedule.")
    return batteries(level(command))


def level_of(batteries: bool, level: str | None) -> str | None:
    """What agents are told of the level, or None for a case that is played without batteries."""
    if level and not batteries:
        raise InputError("--level", "it is for cars with batteries", "Add --batteries.")
    return level or LEVELS[0] if batteries else None
