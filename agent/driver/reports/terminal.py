"""A status or a plan in the terminal."""

import math
import sys
from datetime import datetime

import click

from agent.driver.reports import summary
from valleyfill.runtime.command_socket import Json

_GUESTS = "The guest's charging"


def print_status(status: Json) -> None:
    click.echo(f"{status['vehicle']}: {status['outlook']}\n{status['reason']}")
    rows = summary.facts(status) + [("Changed", change) for change in status["changes"]]
    if status["power_kw"] is not None:
        power = f"{status['power_kw']:.2f} kW{' (an estimate: there is no meter)' if status['power_estimated'] else ''}"
        rows.append(("Power", f"{power}, with {status['offered_amps']:g} A offered"))
    if status["floor_kw"]:
        rows.append(("Failsafe", f"{status['floor_kw']:.2f} kW, which the charger could give if the agent died"))
    _print(status, [*rows, ("Fleet", "in reach" if status["fleet_reachable"] else "out of reach")])


def print_plan(plan: Json) -> None:
    for key in ("outlook", "reason"):
        if key in plan:
            click.echo(plan[key])
    if plan["slots"]:
        click.echo(f"{_GUESTS if plan.get('guest') else 'Charging'}, in {plan['timezone']} time:")
    for run in summary.runs(plan, by_price=True):
        start, end = (datetime.fromisoformat(run[key]) for key in ("start", "end"))
        price = "" if run["price"] is None else f" at {run['price']:.4g}{' (estimate)' if run['estimated'] else ''}"
        click.echo(f"  {start:%a %d %b %H:%M%z} to {end:%H:%M%z}  {run['kwh']:6.2f} kWh{price}")
    _print(plan, [row for row in summary.facts(plan) if row[0] != "Charging" or not plan["slots"]])


def _print(report: Json, rows: list[tuple[str, str]]) -> None:
    for label, text in rows + _chart(report):
        click.echo(f"  {label:<10} {text}".rstrip())
    for warning in report["warnings"]:
        click.echo(f"! {warning}")


def _chart(plan: Json) -> list[tuple[str, str]]:
    if plan["cost"] is None and not plan["slots"]:
        return []
    bars = " ▁▂▃▄▅▆▇█" if "utf" in (sys.stdout.encoding or "").lower() else " ._-=+*#@"
    width = 2 if len(plan["hours"]) <= 30 else 1
    heights = summary.heights(plan)
    axis = ""
    for index, hour in enumerate(plan["hours"]):
        if int(hour["start"][11:13]) % (6 // width) == 0:
            axis = axis.ljust(index * width) + hour["start"][11:13]
    return [
        (
            "Price",
            "".join(bars[1 + round(7 * price)] * width for price, _ in heights) + f"  {summary.price_range(plan)}",
        ),
        ("Plan", "".join(bars[math.ceil(8 * kwh)] * width for _, kwh in heights)),
        ("Hour", axis),
    ]
