"""`valleyfill plan`: shows the running agent's plan, or makes one from a price file."""

import time
from pathlib import Path

import click

from agent.config import AgentConfig, read_config
from agent.driver import client
from agent.driver.reports.offline import offline_plan
from agent.driver.reports.terminal import print_plan
from agent.driver.schedule.file import read_schedule
from valleyfill.model.errors import InputError
from valleyfill.model.slots import DAY_S, Grid
from valleyfill.parsing.prices.price_file import MAX_FILE_BYTES, read_without_hints
from valleyfill.parsing.text import instant_s
from valleyfill.parsing.weekly_toml import is_weekly, read_weekly
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.commands import config_option, json_option, print_json
from valleyfill.runtime.files import read_input

_NO_SOC = "No --soc was given, so the battery counts as empty."


@click.command()
@config_option("agent.toml")
@click.option("--prices", type=click.Path(path_type=Path), help="Plan alone on this price table or weekly tariff.")
@click.option("--at", help="With --prices: the time to plan from. Default: now.")
@click.option("--soc", "percent", help="With --prices: the battery's level then. Default: empty.")
@json_option
def plan(config_path: Path, prices: Path | None, at: str | None, percent: str | None, as_json: bool) -> None:
    """Show the running agent's plan, or plan alone with no broker, charger or cap."""
    config = read_config(config_path)
    if prices is not None:
        result = _plan_alone(config, prices, at, percent)
    elif at is None and percent is None:
        result = client.ask(config.state_dir, "plan")
    else:
        raise InputError("--at and --soc", "they are for planning alone", "Add --prices FILE.")
    (print_json if as_json else print_plan)(result)


def _plan_alone(config: AgentConfig, prices: Path, at: str | None, percent: str | None) -> Json:
    zone = config.settings.zone
    data = read_input(prices, MAX_FILE_BYTES)
    source = str(prices)
    at_s = int(time.time() if at is None else instant_s(at, zone, "--at"))
    notes: tuple[str, ...] = ()
    if is_weekly(data):
        table = read_weekly(data, source, zone, "price").table(at_s - DAY_S, Grid().end_s(at_s))
    else:
        file = read_without_hints(data, source, zone)
        table = file.table
        notes = file.notes
    soc_share = client.percent(percent or "0", "--soc") / 100
    result = offline_plan(config.settings, read_schedule(config.schedule_path), table, at_s, soc_share)
    if hint := client.fraction_hint(100 * soc_share):
        notes = (*notes, f"--soc is read as {100 * soc_share:g}%. {hint}")
    result["warnings"] = [*result["warnings"], *notes]
    return result if percent else result | {"level_source": "assumed", "warnings": [*result["warnings"], _NO_SOC]}
