"""The `valleyfill` command."""

import time
from datetime import datetime
from pathlib import Path

import click

from agent import typed
from agent.config import AgentConfig, read_config
from valleyfill.model.errors import InputError, quoted
from valleyfill.runtime import control
from valleyfill.runtime.commands import config_option, json_option, print_json, run_command
from valleyfill.runtime.control import Json

_config_option = config_option("agent.toml")
_SOURCES = {
    "driver": "as typed",
    "reader": "from the car",
    "estimate": "estimated",
    "car": "the car ended its charge",
    "unknown": "or more",
}


@click.group()
@click.version_option(package_name="valleyfill")
def cli() -> None:
    """Charge one vehicle at the lowest price, within its fleet's power cap."""


@cli.command()
@_config_option
def run(config_path: Path) -> None:
    """Run the agent until it is stopped."""
    from agent.daemon import AgentDaemon
    from valleyfill.runtime import loop

    config = read_config(config_path)
    loop.run(lambda host: AgentDaemon(config, host), config.state_dir)


@cli.command()
@_config_option
@json_option
def status(config_path: Path, as_json: bool) -> None:
    """Say what the running agent is doing, and why."""
    (print_json if as_json else _print_status)(_ask(read_config(config_path), {"command": "status"}))


@cli.command(context_settings={"ignore_unknown_options": True})
@click.argument("percent")
@_config_option
@json_option
def soc(percent: str, config_path: Path, as_json: bool) -> None:
    """Tell the running agent the battery's level."""
    call = {"command": "soc", "percent": 100 * _share(percent, "soc")}
    answer = _ask(read_config(config_path), call)
    if as_json:
        print_json(answer)
    else:
        click.echo(f'The level is now {answer["level_percent"]:g}%. "valleyfill plan" shows the new plan.')


@cli.command()
@_config_option
@click.option("--prices", type=click.Path(path_type=Path), help="Plan alone on this time,price table.")
@click.option("--at", help="With --prices: the time to plan from. Default: now.")
@click.option("--soc", "percent", help="With --prices: the battery's level then. Default: empty.")
@json_option
def plan(config_path: Path, prices: Path | None, at: str | None, percent: str | None, as_json: bool) -> None:
    """Show the running agent's plan, or plan alone with no broker, charger or cap."""
    config = read_config(config_path)
    if prices is not None:
        result = _plan_alone(config, prices, at, percent)
    elif at is None and percent is None:
        result = _ask(config, {"command": "plan"})
    else:
        raise InputError("--at and --soc", "they are for planning alone", "Add --prices FILE.")
    (print_json if as_json else _print_plan)(result)


@cli.command()
@click.argument("port", required=False)
@_config_option
@click.option("--test", is_flag=True, help="Charge briefly, and see that the watchdog stops it. Asks first.")
@json_option
def probe(port: str | None, config_path: Path, test: bool, as_json: bool) -> None:
    """Say what answers at the configured charger, or on the serial PORT, and what to fix. Only --test writes."""
    from agent.probe_command import run_probe

    run_probe(port, config_path, test, as_json)


def _plan_alone(config: AgentConfig, prices: Path, at: str | None, percent: str | None) -> Json:
    from agent.offline import offline_plan
    from agent.schedule_file import read_schedule
    from valleyfill.model.text import instant_s
    from valleyfill.runtime.files import read_input
    from valleyfill.tariffs.plain import read_prices
    from valleyfill.tariffs.prices import MAX_FILE_BYTES

    zone = config.settings.zone
    table = read_prices(read_input(prices, MAX_FILE_BYTES), str(prices), zone)
    at_s = int(time.time() if at is None else instant_s(at, zone, "--at"))
    level_share = _share(percent or "0", "--soc")
    return offline_plan(config.settings, read_schedule(config.schedule_path), table, at_s, level_share)


def _share(percent: str, place: str) -> float:
    try:
        return typed.share(percent.strip().removesuffix("%") + "%")
    except ValueError:
        raise InputError(place, f"{quoted(percent)} is not a level", "Give a percentage from 0 to 100.") from None


def _ask(config: AgentConfig, call: Json) -> Json:
    return control.ask(config.state_dir, "valleyfill run", call)


def _print_status(status: Json) -> None:
    click.echo(f"{status['vehicle']}: {status['reason']}")
    age = "" if status["level_age_s"] is None else f"; last given {status['level_age_s'] / 60:.0f} min ago"
    click.echo(f"  Level      {status['level_percent']:g}% ({_SOURCES.get(status['level_source'], 'estimated')}{age})")
    if status["power_kw"] is not None:
        power = f"{status['power_kw']:.2f} kW{' (an estimate: there is no meter)' * status['power_estimated']}"
        click.echo(f"  Power      {power}, with {status['offered_amps']:g} A offered")
    if status["floor_kw"]:
        click.echo(f"  Floor      {status['floor_kw']:.2f} kW, which the charger could give if the agent died")
    if status["next_departure"]:
        verdict = f"{status['shortfall_kwh']:.1f} kWh short" if status["shortfall_kwh"] else "every trip is covered"
        click.echo(f"  Departure  {datetime.fromisoformat(status['next_departure']):%a %d %b %H:%M}; {verdict}")
    click.echo(f"  Fleet      {'in reach' if status['fleet_reachable'] else 'out of reach'}")
    _print_warnings(status)


def _print_plan(plan: Json) -> None:
    runs: list[Json] = []
    for slot in plan["slots"]:
        last = runs[-1] if runs else {}
        joins = last.get("end") == slot["start"] and all(last[key] == slot[key] for key in ("price", "estimated"))
        if joins:
            last.update(end=slot["end"], kwh=last["kwh"] + slot["kwh"])
        else:
            runs.append(dict(slot))
    click.echo(f"Charging, in {plan['timezone']} time:" if runs else "No charging is planned.")
    for run in runs:
        start, end = (datetime.fromisoformat(run[key]) for key in ("start", "end"))
        price = "" if run["price"] is None else f" at {run['price']:.4g}{' (estimate)' * run['estimated']}"
        click.echo(f"  {start:%a %d %b %H:%M%z} to {end:%H:%M%z}  {run['kwh']:6.2f} kWh{price}")
    if runs:
        cost = "" if plan["cost"] is None else f", for {plan['cost']:.2f}"
        click.echo(f"In all {sum(run['kwh'] for run in runs):.2f} kWh{cost}.")
    _print_warnings(plan)


def _print_warnings(report: Json) -> None:
    for warning in report["warnings"]:
        click.echo(f"! {warning}")


def main() -> None:
    run_command(cli)
