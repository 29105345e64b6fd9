"""`valleyfill check`: says the week's trips in words, and tries the brokers, the charger and the notices."""

import sys
import time
from pathlib import Path

import click

from agent.checks import brokers, charger_probe
from agent.config import read_config
from agent.driver import client
from agent.driver.notices import notifier
from agent.driver.schedule.file import ScheduleText
from agent.driver.schedule.remarks import remarks
from agent.driver.schedule.words import week_words
from valleyfill.runtime.command_socket import Json, NotRunningError
from valleyfill.runtime.commands import config_option, json_option, print_json


@click.command()
@config_option("agent.toml")
@click.option("--notify", is_flag=True, help="Send a test notice too.")
@json_option
def check(config_path: Path, notify: bool, as_json: bool) -> None:
    """Read the week back in plain words, and try the brokers and the charger."""
    config = read_config(config_path)
    schedule_text = ScheduleText.read(config.schedule_path)
    week = week_words(schedule_text.schedule(), config.settings, time.time())
    warnings = remarks(schedule_text, config.settings, time.time())
    if not as_json:
        click.echo(f"The week of {config.settings.vehicle}, in {config.settings.zone} time:\n  " + "\n  ".join(week))
        for warning in warnings:
            click.echo(f"! {warning}")
    try:
        # A second login would end the agent's, and a second reader would disturb its line.
        status = client.ask(config.state_dir, "status")
        charger = client.ask(config.state_dir, "probe")
        week += status["changes"]
        checks = brokers.ask_agent(config, status)
        works = charger["state"] != "fault" and not charger.get("contested")  # an agent of release 0.1 lacks the key
    except NotRunningError:
        checks = brokers.try_each(config)
        charger = charger_probe.look(config.charger)
        works = True  # some boxes report a fault until an agent talks to them
    checks["charger"] = charger["answers"] and works, _charger_words(charger)
    if config.channels.page:
        config.channels.page.token()
    if config.channels.notify:
        texts = [("This is a test of valleyfill's notices.", True)] if notify else []
        problem = notifier.send(config.channels.notify, config.settings.vehicle, texts)[1]
        checks["notices"] = not problem, problem or ("A test was sent." if notify else "--notify sends a test.")
    elif notify:
        checks["notices"] = False, "agent.toml has no [notify]."
    all_ok = all(ok for ok, _ in checks.values())
    if as_json:
        parts = {name: {"ok": ok, "message": message} for name, (ok, message) in checks.items()}
        print_json({"ok": all_ok, "week": week, "warnings": warnings, **parts})
    else:
        for name, (ok, message) in checks.items():
            click.echo(f"{name.replace('_', ' ').title()}: {'ok' if ok else 'FAILED'}. {message}")
    sys.exit(0 if all_ok else 1)


def _charger_words(charger: Json) -> str:
    where = f"{charger['model']} answers at {charger['url']}"
    words = [f"{where}; its state is {charger['state']}." if charger["answers"] else f"No {where}."]
    if charger["floor_kw"]:
        words.append(f"It keeps up to {charger['floor_kw']:g} kW of the cap booked.")
    return " ".join(words + charger["fixes"])
