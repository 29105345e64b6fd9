"""`valleyfill probe`: finds and reads a charger, and tests its watchdog."""

import contextlib
import os
import signal
import sys
from pathlib import Path

import click

from agent.checks.charger_probe import look, scan, watchdog_test
from agent.config import AgentConfig, read_config
from agent.driver import client
from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.runtime.command_socket import Json, NotRunningError
from valleyfill.runtime.commands import config_option, json_option, print_json

_WARNING = "This charges the car for a few seconds outside any cap, and then leaves it to the charger's watchdog."


@click.command()
@click.argument("port", required=False)
@config_option("agent.toml")
@click.option("--test", is_flag=True, help="Charge briefly, and see that the watchdog stops it. Asks first.")
@json_option
def probe(port: str | None, config_path: Path, test: bool, as_json: bool) -> None:
    """Say what answers at the configured charger, or on the serial PORT, and what to fix. Only --test writes."""
    if port and test:
        raise InputError("--test", "it is for the configured charger", "Leave out the port.")
    config = None
    with contextlib.suppress(InputError) if port else contextlib.nullcontext():
        config = read_config(config_path)
    if port and config and os.path.realpath(port) != os.path.realpath(config.charger.address.target):
        config = None
    told = config and _ask_agent(config)
    if config and test:
        result = _test(config, running=bool(told))
        print_json(result) if as_json else click.echo(result["message"])
        sys.exit(0 if result["ok"] else 1)
    result = told or (look(config.charger) if config and not port else scan(port or ""))
    (print_json if as_json else _print)(result | {"from_agent": bool(told)})
    sys.exit(0 if result["answers"] else 1)


def _ask_agent(config: AgentConfig) -> Json | None:
    try:
        return client.ask(config.state_dir, "probe")
    except NotRunningError:
        return None


def _test(config: AgentConfig, running: bool) -> Json:
    if running:
        raise UnavailableError("The agent is running, and would feed the watchdog. Stop it first.")
    click.echo(_WARNING, err=True)
    click.echo("Go on? [y/N] ", err=True, nl=False)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        return {"ok": False, "message": "Nothing was written."}
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the charger is still switched off
    return watchdog_test(config.charger, lambda text: click.echo(text, err=True))


def _print(result: Json) -> None:
    if result["answers"]:
        by_whom = ", says the running agent" if result["from_agent"] else ""
        click.echo(f"{result['model']} answers at {result['url']}{by_whom}.")
        click.echo(f"  State     {result['state']}")
        drawn = "not measured" if result["amps"] is None else f"{result['amps']:g} A, {result['power_kw']:.2f} kW"
        click.echo(f"  Current   {drawn}")
        watchdog_s = result["watchdog_s"]
        watchdog = "cannot be read" if watchdog_s is None else f"{watchdog_s:g} s" if watchdog_s else "none armed"
        click.echo(f"  Watchdog  {watchdog}")
    else:
        click.echo(f"No {result['model'] or 'charger'} answers at {result['url']}.")
    for fix in result["fixes"]:
        click.echo(f"! {fix}")
