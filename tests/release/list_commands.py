"""Prints every command with its parameters as JSON. It runs in either environment, and knows no module's name."""

import contextlib
import json
from importlib import metadata
from unittest import mock

import click


def commands_of(command, name):
    context = click.Context(command)
    arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
    parameters = {f"argument {number}": _facts(argument) for number, argument in enumerate(arguments)}
    for option in command.params:
        if option not in arguments:
            parameters |= dict.fromkeys([*option.opts, *option.secondary_opts], _facts(option))
    yield name, parameters
    if isinstance(command, click.Group):
        for part in command.list_commands(context):
            yield from commands_of(command.get_command(context, part), f"{name} {part}")


def _facts(parameter):
    return {
        "required": parameter.required,
        "flag": getattr(parameter, "is_flag", False),
        "repeats": parameter.multiple or parameter.nargs != 1,
        "default": parameter.default if isinstance(parameter.default, str | int | float) else None,
        "choices": list(getattr(parameter.type, "choices", ())),
    }


if __name__ == "__main__":
    found = {}
    for script in metadata.distribution("valleyfill").entry_points.select(group="console_scripts"):
        with mock.patch.object(click.Group, "main", autospec=True) as main, contextlib.suppress(SystemExit):
            script.load()()
        found |= commands_of(main.call_args.args[0], script.name)
    print(json.dumps(found))
