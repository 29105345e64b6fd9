"""`valleyfill-fleet enrol`, `retire` and `release`: let a vehicle in, shut it out, and free its power."""

import math
import time
from dataclasses import replace
from pathlib import Path

import click
from click.core import ParameterSource

from aggregator.commands.setup import RELOAD, broker_hosts, number
from aggregator.commands.shared import SERVE, config_option, print_result, running_config, when
from aggregator.config import FleetConfig, read_config
from aggregator.protocol.vehicle_limits import MAX_KW, MAX_KWH, Enrolled
from aggregator.setup import agent_config, config_templates, folder, operator_logins, placement
from aggregator.setup.agent_config import Values
from aggregator.storage.roster import read_roster, write_roster
from aggregator.wiring.circuits import Connection
from valleyfill.model.errors import InputError, quoted
from valleyfill.protocol import topics
from valleyfill.runtime import command_socket
from valleyfill.runtime.commands import json_option
from valleyfill.runtime.files import read_input

_USUAL = Enrolled(22, 150)
_SAMPLE_KWH = 60
_SAMPLE_AMPS = 16
_VOLTS = 230
_ONE_PHASE_KW = 7.4
_CONFIRM_WITHIN_S = 15.0
_operator_option = click.option(
    "--operator", is_flag=True, help="The name is not a vehicle's, but that of a further person or program that pushes."
)


@click.command()
@click.argument("vehicle")
@click.option("--max-kw", metavar="KW", help=f"The most power that it may book.  [default: {_USUAL.max_kw}]")
@click.option("--capacity-kwh", metavar="KWH", help=f"Its battery.  [default: any up to {_USUAL.capacity_kwh}]")
@click.option("--model", default=agent_config.USUAL_MODEL, show_default=True, help="Its charger's model.")
@click.option("--url", default=agent_config.USUAL_URL, show_default=True, help="Its charger's address.")
@click.option("--circuit", metavar="NAME", help="The circuit nearest to its charger.  [default: the only one]")
@click.option("--lines", metavar="WIRING", help="Its charger's lines, like L2L3L1, L3 or L1-L2.  [default: unknown]")
@_operator_option
@config_option
@json_option
def enrol(vehicle: str, operator: bool, config_path: Path, as_json: bool, **options: str | None) -> None:
    """Let a vehicle in, and write vehicles/VEHICLE/ to copy to it.

    That folder, beside fleet.toml, holds its agent.toml, schedule.toml, password and the CA's certificate. Reload
    Mosquitto afterwards (SIGHUP). For a vehicle that is enrolled already, this changes only what the options give.
    In a fleet with circuits, it also writes the vehicle's wiring into fleet.toml.
    """
    config = read_config(config_path)
    here = config_path.parent
    _check_name(vehicle)
    source_of = click.get_current_context().get_parameter_source
    given = {key: value for key, value in options.items() if value and source_of(key) != ParameterSource.DEFAULT}
    if operator and given:
        raise InputError(f"--{min(given).replace('_', '-')}", "it is for a vehicle", "Leave it out with --operator.")
    if operator:
        out = here
        message = f"{operator_logins.add(config, vehicle)}\n{RELOAD}"
    else:
        out = here / folder.VEHICLES / vehicle
        message = _enrol_vehicle(config, vehicle, given)
    print_result({"ok": True, "message": message, "folder": str(out.absolute())}, as_json)


@click.command()
@click.argument("vehicle")
@_operator_option
@config_option
@json_option
def retire(vehicle: str, operator: bool, config_path: Path, as_json: bool) -> None:
    """Shut a vehicle out, and recall its power.

    The power is free once the vehicle confirms, or its bookings have run out. Reload Mosquitto afterwards (SIGHUP).
    """
    config = read_config(config_path)
    here = config_path.parent
    _check_name(vehicle)
    if operator:
        print_result(
            {"ok": True, "message": f"{operator_logins.remove(config, vehicle)} {RELOAD}", "held_kw": None}, as_json
        )
        return
    with folder.changing(here):
        roster = dict(read_roster(config_path))
        held = _holding(config, vehicle)
        had_login = folder.remove_login(here, vehicle)
        if held and not (held["known"] or had_login or vehicle in roster):
            raise InputError("retire", f"no vehicle is called {quoted(vehicle)}", 'See "valleyfill-fleet status".')
        write_roster(config_path, roster | {vehicle: replace(roster.get(vehicle, Enrolled()), retired=True)})
        folder.remove(here / folder.VEHICLES / vehicle / "broker.password")
    until_s = time.monotonic() + _CONFIRM_WITHIN_S
    while (held := _holding(config, vehicle)) and held["confirming"] and time.monotonic() < until_s:
        time.sleep(0.3)
    release = f'Once you are sure that it cannot charge, "valleyfill-fleet release {vehicle}" frees it.'
    if not held:
        power = "The aggregator is not running, and will recall its power when it starts."
    elif not held["kw"]:
        power = "It holds no power."
    elif held["until"]:
        power = f"It has not confirmed, so up to {held['kw']:g} kW stay held until {when(held['until'])}. {release}"
    else:
        power = f"Its charger could go on drawing without its agent, so up to {held['kw']:g} kW stay held. {release}"
    login = f"Its login is removed. {RELOAD}" if had_login else "If it has a login at the broker, remove that."
    message = f"{vehicle} is retired. {power}\n{login}"
    if not (held or had_login or vehicle in roster):
        message += "\nNo vehicle of that name was enrolled: check its spelling."
    print_result({"ok": True, "message": message, "held_kw": held.get("kw")}, as_json)


@click.command()
@click.argument("vehicle")
@config_option
@json_option
def release(vehicle: str, config_path: Path, as_json: bool) -> None:
    """Free the power of a vehicle that is out of reach. Be sure first that it cannot charge."""
    result = command_socket.ask(
        running_config(config_path).state_dir, SERVE, {"command": "release", "vehicle": vehicle[:100]}
    )
    if not result["ok"]:
        raise InputError("release", result["message"], 'See "valleyfill-fleet status".')
    print_result(result, as_json)


def _check_name(vehicle: str) -> None:
    if not topics.is_name(vehicle):
        raise InputError("VEHICLE", f"{quoted(vehicle)} is not a vehicle's name", topics.NAME_RULE)
    if vehicle.lower() in folder.STAFF:
        raise InputError("VEHICLE", f"{vehicle} is a login with rights over the whole fleet", "Choose another name.")


def _holding(config: FleetConfig, vehicle: str) -> command_socket.Json:
    """What a vehicle holds; empty if no aggregator runs. One that does reads the roster again before it answers."""
    try:
        return command_socket.ask(config.state_dir, SERVE, {"command": "holding", "vehicle": vehicle})
    except command_socket.NotRunningError:
        return {}


def _enrol_vehicle(config: FleetConfig, vehicle: str, given: dict[str, str]) -> str:
    here = config.path.parent
    unchecked = agent_config.check_charger(given.get("model"), given.get("url"))
    with folder.changing(here):
        roster = dict(read_roster(config.path))
        if lookalike := next((name for name in roster if name != vehicle and name.lower() == vehicle.lower()), None):
            raise InputError(
                "enrol", f"{vehicle} differs from {lookalike} only in its capitals", "Choose another name."
            )
        before = roster.get(vehicle, _USUAL)
        enrolled = Enrolled(
            number("--max-kw", given["max_kw"], 1.4, MAX_KW) if "max_kw" in given else before.max_kw,
            number("--capacity-kwh", given["capacity_kwh"], 1, MAX_KWH)
            if "capacity_kwh" in given
            else before.capacity_kwh,
        )
        wiring = read_config(config.path).figures.wiring  # again, since another enrolment may just have changed it
        connection = placement.chosen(wiring, vehicle, given.get("circuit"), given.get("lines"))
        was_on = wiring.chargers.get(vehicle)
        rewired = placement.edited(config.path, vehicle, connection) if connection and connection != was_on else ""
        supply = _supply(enrolled, connection)
        out = here / folder.VEHICLES / vehicle
        is_new = vehicle not in roster or before.retired
        lines = [
            f"{vehicle} may book up to {enrolled.max_kw:g} kW, for a battery of up to {enrolled.capacity_kwh:g} kWh."
        ]
        if (out / "agent.toml").exists():
            lines += _update_config(
                out / "agent.toml", given, _supply(before, was_on) | _battery(before), enrolled, supply
            )
            _write_named_files(config, out)
        elif is_new or given.keys() & {"model", "url"}:
            _write_config(config, out, given, enrolled, supply)
            lines.append(
                f"Check [battery] and [charger] in {out / 'agent.toml'}: max_amps and phases are only guesses."
            )
        if rewired:
            folder.write(config.path.resolve(), rewired, folder.PUBLIC)
        lines.append(placement.sentence(wiring, vehicle, connection))
        if is_new:
            lines += [f"Copy {out} to the vehicle.", _add_login(here, out)]
        else:
            lines.append("It keeps its password; for a new one, retire it first.")
        write_roster(config.path, roster | {vehicle: enrolled})
    return "\n".join(filter(None, [*lines, unchecked]))


def _supply(enrolled: Enrolled, connection: Connection | None) -> dict[str, object]:
    """A first guess at the circuit, for the installer to check. It is never above 16 A."""
    phases = 1 if enrolled.max_kw <= _ONE_PHASE_KW else 3
    if connection and len(connection.lines) in (1, 2):
        phases = 1 if connection.between_lines else min(phases, len(connection.lines))
    amps = min(_SAMPLE_AMPS, math.floor(enrolled.max_kw * 1000 / _VOLTS / phases + 0.2))
    return {"max_amps": amps, "phases": phases}


def _battery(enrolled: Enrolled) -> dict[str, object]:
    """The battery for agent.toml. A default bound says nothing of the real one, so a sample size stands in."""
    is_given = enrolled.capacity_kwh not in (_USUAL.capacity_kwh, Enrolled().capacity_kwh)
    return {"capacity_kwh": enrolled.capacity_kwh if is_given else _SAMPLE_KWH}


def _update_config(
    path: Path, given: dict[str, str], unedited: Values, enrolled: Enrolled, supply: Values
) -> list[str]:
    wanted: dict[str, object] = {key: given[key] for key in ("model", "url") if key in given}
    if "max_kw" in given:
        wanted |= supply
    if "capacity_kwh" in given:
        wanted["capacity_kwh"] = enrolled.capacity_kwh
    changed, left = agent_config.update(path, wanted, unedited)
    lines = []
    if changed:
        lines.append(f"{path} now has {', '.join(changed)}. If the vehicle has its copy, make the same change there.")
    if left:
        lines.append(f"{path} has been edited, so it is not given {', '.join(left)}. Check it.")
    return lines


def _write_config(config: FleetConfig, out: Path, given: dict[str, str], enrolled: Enrolled, supply: Values) -> None:
    here = config.path.parent
    broker = config.broker
    if broker.tls and (here / "broker.pem").exists():
        broker = replace(broker, host=broker_hosts(here)[0])
    section = {"url": broker.url}
    if broker.ca_file:
        section["ca_file"] = "ca.pem"
    if (here / folder.PASSWORDS).exists():
        section |= {"username": out.name, "password_file": "broker.password"}
    values = {"model": given.get("model", agent_config.USUAL_MODEL), "url": given.get("url", agent_config.USUAL_URL)}
    battery = {"capacity_kwh": enrolled.capacity_kwh} if "capacity_kwh" in given else _battery(enrolled)
    top = {"vehicle": out.name, "fleet": config.fleet, "timezone": str(config.zone)}
    text = config_templates.agent_toml(top, section, {**values, **supply, "volts": _VOLTS, **battery})
    for made in (out.parent, out):
        folder.make_subfolder(made)
    _write_named_files(config, out)
    folder.write(out / "agent.toml", text, folder.PUBLIC)


def _write_named_files(config: FleetConfig, out: Path) -> None:
    """Write the files that agent.toml names, except the password."""
    if not (out / "schedule.toml").exists():  # that of a vehicle that comes back may have been edited
        folder.write(out / "schedule.toml", config_templates.SCHEDULE, folder.PUBLIC)
    if config.broker.ca_file:
        folder.write(out / "ca.pem", read_input(config.broker.ca_file, folder.MAX_BYTES), folder.PUBLIC)


def _add_login(here: Path, out: Path) -> str:
    """Give a vehicle a login at the broker. Returns the user's next step."""
    if not (here / folder.PASSWORDS).exists():
        return "This fleet's broker was not set up by init: if it wants a login, add one there and in [broker]."
    folder.add_login(here, out.name, out / "broker.password")
    return RELOAD
