"""What the three commands share: options, JSON output and exit codes."""

import importlib.util
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click

from valleyfill.model.errors import InputError, UnavailableError

_F = TypeVar("_F", bound=Callable[..., Any])

json_option = click.option("--json", "as_json", is_flag=True, help="Print only JSON.")


def config_option(default: str) -> Callable[[_F], _F]:
    path = click.Path(path_type=Path)
    return click.option("--config", "config_path", type=path, default=default, show_default=True, help="Config file.")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def run_command(group: click.Group) -> None:
    """Exit 2 for bad input and 1 for other failures, without a traceback."""
    try:
        group()
    except (InputError, UnavailableError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def run_with_extra(module: str, extra: str, packages: Iterable[str]) -> None:
    """Run the `cli` of a module that needs more than the base install."""
    if missing := [package for package in packages if importlib.util.find_spec(package) is None]:
        sys.exit(f'Error: this command needs {", ".join(missing)}. In the checkout, run: pip install ".[{extra}]"')
    run_command(importlib.import_module(module).cli)
