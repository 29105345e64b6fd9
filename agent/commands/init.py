"""`valleyfill init`: writes a first agent.toml and schedule.toml, from options or questions."""

import os
import re
import socket
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import tomlkit

from agent.config import read_config
from agent.config.charger import is_file_name
from agent.driver.schedule.edit import trip_text
from agent.driver.schedule.file import read_schedule
from firmware_bridge import models
from valleyfill.model.errors import InputError
from valleyfill.runtime.commands import config_option, json_option, print_json
from valleyfill.runtime.files import make_folder, write_durably

# The question, the default (None for what must not be guessed), and a stand-in while other answers are checked.
_QUESTIONS: dict[str, tuple[str, str | None, str]] = {
    "vehicle": ("The vehicle's name", "", "car"),
    "fleet": ("Its fleet", "depot", "depot"),
    "timezone": ("Your time zone", "", "UTC"),
    "broker": ("The fleet's broker", "mqtt://127.0.0.1:1883", "mqtt://127.0.0.1:1883"),
    "capacity_kwh": ("The battery's size, in kWh", None, "60"),
    "consumption": ("What the car uses", "18 kWh/100km", "18 kWh/100km"),
    "model": (f"The charger's model ({', '.join(models.names())})", None, "heidelberg"),
    "url": ("Its address", "rtu:///dev/ttyUSB0", "tcp://127.0.0.1:502"),
    "max_amps": ("The most amps that the circuit and the cable are rated for", None, "16"),
    "phases": ("The number of phases", None, "1"),
    "volts": ("The volts of one phase", "230", "230"),
    "days": ('The days of your usual trip, or "none"', "Mon-Fri", "Mon-Fri"),
    "leave": ("When you leave", "07:30", "00:00:01"),
    "back": ("When you are back", "17:45", "23:59:59"),
    "distance": ("The distance, there and back", "40 km", "40 km"),
}
_TRIP = ("days", "leave", "back", "distance")
_SCHEDULE = """\
# The only file that a driver touches. An edit takes effect within seconds; "valleyfill check" reads it back.

learn = true             # also charge for trips like the past ones
# caution = "balanced"   # or "cheap", or "safe": how much it pays to be ready for those
reserve = "20%"          # left in the battery after every trip
# minimum = "30%"        # charged at once, whatever the price
# top_up = "80%"         # also fill up to here when power is cheap and spare
# limit = "80%"          # charge no higher, unless a trip needs more
# preheat = "30 min"     # keep power on offer for this long before each departure
"""


def _options(command: Callable[..., Any]) -> Callable[..., Any]:
    for key, (question, _, _) in reversed(_QUESTIONS.items()):
        command = click.option(f"--{key.replace('_', '-')}", help=f"{question}.")(command)
    return command


@click.command()
@config_option("agent.toml")
@_options
@json_option
def init(config_path: Path, as_json: bool, **flags: str | None) -> None:
    """Write agent.toml and schedule.toml. In a terminal, or with no flags, it asks for what is missing."""
    paths = (config_path, config_path.with_name("schedule.toml"))
    if there := [path for path in paths if path.exists()]:
        raise InputError(str(there[0]), "it exists already", "Edit it, or move it away first.")
    given = {key: value for key, value in flags.items() if value is not None}
    asking = sys.stdin.isatty() or not given
    answers = dict[str, str]()
    for key, (question, default, _) in _QUESTIONS.items():
        default = _of_this_machine(key) if default == "" else default
        if key in _TRIP[1:] and answers["days"].lower() == "none":
            continue
        while key not in answers:
            asked = asking and key not in given
            answer = click.prompt(question, default, err=True) if asked else given.get(key, default)
            flag = f"--{key.replace('_', '-')}"
            if answer is None:
                raise InputError(flag, "it is missing", f"Give {question[0].lower()}{question[1:]}.")
            if key == "model" and is_file_name(answer):
                answer = str(Path(answer).resolve())
            if not (problem := _problem(answers | {key: answer.strip()})):
                answers[key] = answer.strip()
            elif asked:
                click.echo(problem, err=True)
            else:
                raise InputError(flag, "it cannot be used", problem)
    if unused := [f"--{key}" for key in given if key not in answers]:
        click.echo(f"! With no days there is no trip, so nothing is made of {', '.join(unused)}.", err=True)
    make_folder(config_path.parent)
    for path, content in zip(paths, _files(answers), strict=True):
        write_durably(path.resolve(), content.encode())
    if as_json:
        print_json({"config": str(paths[0]), "schedule": str(paths[1])})
    else:
        click.echo(f'Wrote {paths[0]} and {paths[1]}. Next: "valleyfill check", then "valleyfill run".')


def _of_this_machine(key: str) -> str | None:
    if key == "vehicle":
        return socket.gethostname().partition(".")[0] or None
    return os.path.realpath("/etc/localtime").partition("/zoneinfo/")[2] or None


def _problem(answers: dict[str, str]) -> str:
    """The error that reading files with these answers would give, if any."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "agent.toml")
        schedule = Path(folder, "schedule.toml")
        stand_ins = {key: stand_in for key, (_, _, stand_in) in _QUESTIONS.items()}
        for path, content in zip((config, schedule), _files(stand_ins | answers), strict=True):
            path.write_text(content, encoding="utf-8", errors="replace")
        try:
            read_config(config)
            read_schedule(schedule)
        except InputError as error:
            return re.sub(rf"^{re.escape(folder)}[^:]*: ", "", str(error))
    return ""


def _files(answers: dict[str, str]) -> tuple[str, str]:
    def table(*keys: str) -> dict[str, str | float]:
        return {key: _plain(answers[key]) for key in keys}

    config = {key: answers[key] for key in ("vehicle", "fleet", "timezone")} | {
        "schedule": "schedule.toml",
        "state_dir": "state",
        "broker": {"url": answers["broker"]},
        "battery": table("capacity_kwh", "consumption"),
        "charger": table("model", "url", "max_amps", "phases", "volts"),
    }
    heading = '# Restart the agent after an edit. Under systemd, state_dir must be "/var/lib/valleyfill".\n\n'
    trip = "" if answers["days"].lower() == "none" else "\n" + trip_text({key: answers[key] for key in _TRIP})
    return heading + tomlkit.dumps(config), _SCHEDULE + trip


def _plain(answer: str) -> str | float:
    if not re.fullmatch(r"\d{1,6}(\.\d{1,6})?", answer):
        return answer
    return float(answer) if "." in answer else int(answer)
