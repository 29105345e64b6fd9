"""The `valleyfill` command, with those of its subcommands that are small."""

import importlib
from pathlib import Path

import click

from agent.config import AgentConfig, read_config
from agent.driver import client
from valleyfill.runtime.commands import config_option, json_option, print_json, run_command
from valleyfill.runtime.last_good import config_in_use

_config_option = config_option("agent.toml")
_LAZY = ("check", "init", "plan", "probe", "trip")


class _Commands(click.Group):
    """The subcommands. Those of agent/commands are imported only when used, which keeps the daemon small."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted([*super().list_commands(ctx), *_LAZY])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _LAZY:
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
    from agent.config_files import read_config_to_run
    from agent.daemon import AgentDaemon
    from valleyfill.runtime import loop

    config = config_in_use(config_path, read_config_to_run, client.DAEMON)
    loop.run(lambda host: AgentDaemon(config, host), config.state_dir)


@cli.command()
@_config_option
@json_option
def status(config_path: Path, as_json: bool) -> None:
    """Say whether the car will be ready, what the running agent is doing, and why."""
    from agent.driver.reports.terminal import print_status

    (print_json if as_json else print_status)(client.ask(_config_in_use(config_path).state_dir, "status"))


@cli.command(context_settings={"ignore_unknown_options": True})
@click.argument("percent")
@_config_option
@json_option
def soc(percent: str, config_path: Path, as_json: bool) -> None:
    """Tell the running agent the battery's level."""
    _tell(config_path, as_json, "soc", percent=client.percent(percent, "soc"))


@cli.command(context_settings={"ignore_unknown_options": True})
@click.argument("percent")
@_config_option
@json_option
def fuel(percent: str, config_path: Path, as_json: bool) -> None:
    """Tell the running agent how full a hybrid's tank is."""
    _tell(config_path, as_json, "fuel", percent=client.percent(percent, "fuel"))


@cli.command("charge-now")
@click.option("--cancel", is_flag=True, help="Go back to the plan.")
@_config_option
@json_option
def charge_now(cancel: bool, config_path: Path, as_json: bool) -> None:
    """Take what the cap allows at once, until unplugged or cancelled, and say what that costs extra."""
    _tell(config_path, as_json, "charge-now", on=not cancel)


@cli.command()
@click.option("--cancel", is_flag=True, help="Go back to the plan.")
@_config_option
@json_option
def pause(cancel: bool, config_path: Path, as_json: bool) -> None:
    """Stop charging until this is cancelled, even if a trip needs it."""
    _tell(config_path, as_json, "pause", on=not cancel)


@cli.command()
@click.option("--kwh", metavar="N", help="How much it gets. Default: all that it takes.")
@click.option("--until", metavar="TIME", help="When it leaves. With --kwh, it charges in the cheapest hours.")
@click.option("--cancel", is_flag=True, help="It is your own car after all.")
@_config_option
@json_option
def guest(kwh: str | None, until: str | None, cancel: bool, config_path: Path, as_json: bool) -> None:
    """Say that the car now plugged in is another one. It is billed apart, and leaves your car's level alone."""
    _tell(config_path, as_json, "guest", on=not cancel, kwh=kwh and client.kwh(kwh, "--kwh"), until=until)


def _config_in_use(path: Path) -> AgentConfig:
    return config_in_use(path, read_config, client.DAEMON)


def _tell(config_path: Path, as_json: bool, command: str, **details: object) -> None:
    answer = client.ask(_config_in_use(config_path).state_dir, command, **details)
    if as_json:
        print_json(answer)
    elif answer.get("unchanged"):
        click.echo(answer["message"])
    else:
        click.echo(f'{answer["message"]} "valleyfill plan" shows the new plan.')


def main() -> None:
    run_command(cli)
