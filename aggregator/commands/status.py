"""`valleyfill-fleet status`: the dashboard's first screen, in the terminal."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aggregator.commands.shared import SERVE, config_option, console, peak_sentence, running_config, when
from aggregator.wording import named
from valleyfill.runtime import command_socket
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.commands import json_option, print_json

if TYPE_CHECKING:
    from rich.table import Table

_ROWS_SHOWN = 50
_CIRCUITS_SHOWN = 10
_PUSHES_SHOWN = 3
_BAR = 40


@click.command()
@config_option
@json_option
def status(config_path: Path, as_json: bool) -> None:
    """Say whether all is well, and show the load, the cap, the circuits and every vehicle, those in trouble first."""
    answer = command_socket.ask(running_config(config_path).state_dir, SERVE, {"command": "status"})
    (print_json if as_json else _print_status)(answer)


def _print_status(status: Json) -> None:
    from rich.table import Table

    out = console()
    out.print(status["headline"], style="bold green" if status["ok"] else "bold red", soft_wrap=True)
    for warning in status["warnings"][1:]:
        out.print(f"! {warning}", soft_wrap=True)
    load = f"{status['booked_kw']:g} kW booked and {status['metered_kw']:g} kW metered"
    has_cap = status.get("has_cap", True)
    limit = f"under a cap of {status['cap_kw']:g} kW" if has_cap else "with no cap but its circuits"
    out.print(f"{status['fleet']}: {load}, {limit}.", soft_wrap=True)
    if dimming := status.get("dimming"):
        since = f"Dimmed to {dimming['kw']:g} kW since {when(dimming['since'])}."
        out.print(f"{since} The cap comes from {status['cap_source']}.", soft_wrap=True)
    if peak := status.get("peak"):
        held = f"Bookings are held to a peak of {peak['level_kw']:g} kW, unless a trip needs more."
        out.print(f"{peak_sentence(peak)} {held}", soft_wrap=True)
    if status["trusted_kw"]:
        out.print(f"Trusted chargers could draw {status['trusted_kw']:g} kW unbooked if their agents died.")
    if status["prices_until"]:
        out.print(f"Prices are known until {when(status['prices_until'])}.")
    for feed in status.get("feeds", ()):
        has = f"has values until {when(feed['until'])}" if feed["until"] else "has given nothing yet"
        said = f"The feed {feed['name']} {has}, and is next called {when(feed['next_call'])}. {feed['problem']}"
        out.print(said.strip(), soft_wrap=True)
    if any(slot["booked_kw"] for slot in status["next_day"]):
        against = "the cap" if has_cap else "all that the circuits carry"
        out.print(f"\nThe most that is booked in each hour, against {against} |", *_bars(status["next_day"]), sep="\n")
    if circuits := status.get("circuits"):
        out.print("", _circuit_table(circuits[:_CIRCUITS_SHOWN]))
        if len(tops := [row["circuit"] for row in circuits if not row["parent"]]) > 1:
            apart = f"{named(tops)} have no parent, so each counts as a supply of its own."
            out.print(f"{apart} If one feeds another, name it as that one's parent.", soft_wrap=True)
        if len(circuits) > _CIRCUITS_SHOWN:
            out.print(f"And {len(circuits) - _CIRCUITS_SHOWN} more circuits, none fuller: --json has them all.")
    table = Table("Vehicle", "State", "Booked kW", "Metered kW", "Leaves", "Trouble", box=None)
    for row in status["vehicles"][:_ROWS_SHOWN]:
        figures = ("-" if row[key] is None else f"{row[key]:.2f}" for key in ("booked_kw", "power_kw"))
        state = row["state"]
        if not row["online"] and state != "replaced":
            state = "silent" if row.get("silent") else "out of reach"  # an aggregator of release 0.1 lacks the key
        if row.get("awaits_turn") and state != "charging":
            state = "waits its turn"
        if row.get("guest"):
            state += " (guest)"
        table.add_row(row["vehicle"], state, *figures, when(row["next_departure"]), row["trouble"])
    if status["vehicles"]:
        out.print("", table)
    if len(status["vehicles"]) > _ROWS_SHOWN:
        out.print(f"And {len(status['vehicles']) - _ROWS_SHOWN} more: --json has them all.")
    for push in status["pushes"][:_PUSHES_SHOWN]:
        out.print(f"{when(push['time'])}, {push['by']}: {push['message']}", style="dim", soft_wrap=True)


def _circuit_table(rows: list[Json]) -> "Table":
    from rich.table import Table

    measured = ["Measured"] if any("meter" in row for row in rows) else []
    table = Table("Circuit", "Limit", *measured, "Booked now", "Most ahead", "", box=None)
    for row in rows:
        for number, each in enumerate(row["limits"]):
            table.add_row(
                "" if number else row["circuit"],
                f"{each['what']} {each['limit']:g} {each['unit']}",
                *("" if each.get("measured") is None else f"{each['measured']:.1f} {each['unit']}" for _ in measured),
                *(f"{each[key]:.1f} {each['unit']}" for key in ("booked", "most_booked")),
                "exceeded" if each["over"] else "",
            )
    return table


def _bars(slots: list[Json]) -> list[str]:
    scale = _BAR / max(max(slot["cap_kw"], slot["booked_kw"]) for slot in slots)
    lines = []
    for _, group in itertools.groupby(slots, lambda slot: (slot["start"][:13], slot["start"][19:])):
        hour = list(group)
        booked_kw = max(slot["booked_kw"] for slot in hour)
        mark = round(min(slot["cap_kw"] for slot in hour) * scale)
        bar = ("#" * round(booked_kw * scale)).ljust(_BAR)
        if booked_kw:
            lines.append(f"{hour[0]['start'][11:13]}:00 {bar[:mark]}|{bar[mark:]} {booked_kw:g} kW")
    return lines
