"""The `valleyfill` command."""

import importlib
import time
from pathlib import Path

import click

from agent import calls
from agent.config import AgentConfig, read_config
from valleyfill.model.errors import InputError
from valleyfill.runtime.commands import config_option, json_option, print_json, run_command
from valleyfill.runtime.control import Json

_config_option = config_option("agent.toml")
_APART = ("check", "init", "trip")
_NO_SOC = "No --soc was given, so the battery counts as empty."


class _Commands(click.Group):
    """Loads a command of agent/commands only when it is used, which keeps the daemon small."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted([*super().list_commands(ctx), *_APART])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _APART:
            self.add_command(getattr(importlib.import_module(f"agent.commands.{cmd_name}"), cmd_name))
        return super().get_command(ctx, cmd_name)


@click.group(cls=_Commands)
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
    """Say whether the car will be ready, what the running agent is doing, and why."""
    from agent.terminal import print_status

    (print_json if as_json else print_status)(calls.ask(read_config(config_path).state_dir, "status"))


@cli.command(context_settings={"ignore_unknown_options": True})
@click.argument("percent")
@_config_option
@json_option
def soc(percent: str, config_path: Path, as_json: bool) -> None:
    """Tell the running agent the battery's level."""
    _tell(config_path, as_json, "soc", percent=calls.percent(percent, "soc"))


@cli.command(context_settings={"ignore_unknown_options": True})
@click.argument("percent")
@_config_option
@json_option
def fuel(percent: str, config_path: Path, as_json: bool) -> None:
    """Tell the running agent how full a hybrid's tank is."""
    _tell(config_path, as_json, "fuel", percent=calls.percent(percent, "fuel"))


@cli.command("charge-now")
@click.option("--cancel", is_flag=True, help="Go back to the plan.")
@_config_option
@json_option
def charge_now(cancel: bool, config_path: Path, as_json: bool) -> None:
    """Take what the cap allows at once, until unplugged or cancelled, and say what that costs extra."""
    _tell(config_path, as_json, "charge-now", on=not cancel)


@cli.command()
@_config_option
@click.option("--prices", type=click.Path(path_type=Path), help="Plan alone on this time,price table.")
@click.option("--at", help="With --prices: the time to plan from. Default: now.")
@click.option("--soc", "percent", help="With --prices: the battery's level then. Default: empty.")
@json_option
def plan(config_path: Path, prices: Path | None, at: str | None, percent: str | None, as_json: bool) -> None:
    """Show the running agent's plan, or plan alone with no broker, charger or cap."""
    from agent.terminal import print_plan

    config = read_config(config_path)
    if prices is not None:
        result = _plan_alone(config, prices, at, percent)
    elif at is None and percent is None:
        result = calls.ask(config.state_dir, "plan")
    else:
        raise InputError("--at and --soc", "they are for planning alone", "Add --prices FILE.")
    (print_json if as_json else print_plan)(result)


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
    level_share = calls.percent(percent or "0", "--soc") / 100
    result = offline_plan(config.settings, read_schedule(config.schedule_path), table, at_s, level_share)
    return result if percent else result | {"level_source": "assumed", "warnings": [*result["warnings"], _NO_SOC]}


def _tell(config_path: Path, as_json: bool, command: str, **details: object) -> None:
    answer = calls.ask(read_config(config_path).state_dir, command, **details)
    if as_json:
        print_json(answer)
    else:
        click.echo(f'{answer["message"]} "valleyfill plan" shows the new plan.')


def main() -> None:
    run_command(cli)
