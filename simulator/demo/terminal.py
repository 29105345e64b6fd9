"""The demo's result in the terminal."""

import math
from collections.abc import Sequence
from datetime import datetime

from rich.console import Console
from rich.table import Table
from rich.text import Text

from simulator.demo.case import Case
from simulator.demo.score import Trace, load_kw
from valleyfill.model.slots import HOUR_S
from valleyfill.runtime.command_socket import Json

_ROWS = 30
_WIDTH = 40


def print_load(console: Console, case: Case, traces: Sequence[Trace]) -> None:
    """Draw the load against the cap: a bar for each period's highest instant."""
    step_s = HOUR_S * math.ceil((case.end_s - case.start_s) / HOUR_S / _ROWS)
    starts_s = range(int(case.start_s // HOUR_S * HOUR_S), int(case.end_s), step_s)
    load = load_kw(traces)
    caps_kw = [case.cap_kw(start_s, start_s + step_s) for start_s in starts_s]
    peaks_kw = [max([0.0, *(span.value for span in load.within(s, s + step_s))]) for s in starts_s]
    per_kw = _WIDTH / max(*caps_kw, *peaks_kw, 1e-3)
    table = Table("Time", "Price", "Highest load, against the cap |", "kW", box=None)
    table.columns[-1].justify = "right"
    for start_s, cap_kw, peak_kw in zip(starts_s, caps_kw, peaks_kw, strict=True):
        filled = round(peak_kw * per_kw)
        mark = round(cap_kw * per_kw)
        bar = Text.assemble(
            ("#" * min(filled, mark), "green"), " " * (mark - filled), "|", ("#" * (filled - mark), "red")
        )
        price = case.tables.prices.mean(start_s, start_s + step_s)
        when = f"{datetime.fromtimestamp(start_s, case.zone):%a %H:%M}"
        table.add_row(when, "" if price is None else f"{price:.3g}", bar, f"{peak_kw:.1f}")
    console.print(table, "")


def print_summary(console: Console, result: Json) -> None:
    def against_cap(run: Json) -> str:
        return f"passed by {run['over_cap_kw']:.3g} kW" if run["over_cap_kw"] else "never passed"

    plain = result["on_arrival"]
    table = Table("", "valleyfill", "Charging on arrival", box=None)
    table.add_row("The cap", against_cap(result), against_cap(plain))
    if "over_line_amps" in result:
        overs = (run["over_line_amps"] for run in (result, plain))
        table.add_row(
            "The lines", *(f"one overloaded by {amps:.3g} A" if amps else "never overloaded" for amps in overs)
        )
    table.add_row("Peak", f"{result['peak_kw']:.1f} kW", f"{plain['peak_kw']:.1f} kW")
    bill = result.get("electricity_cost", result["cost"])
    table.add_row(f"Cost of {result['delivered_kwh']:.0f} kWh", f"{bill:.2f}", f"{plain['cost']:.2f}")
    console.print(table, "")
    if "ran_out" in result:
        cost = f"With the road and what the batteries lack at the end, the cost is {result['cost']:.2f}"
        console.print(f"{result['ran_out']} of {result['vehicles']} trips ran out. {cost}.")
        return
    unmet = f"{result['unmet_percent']:.1f}% of the energy asked for was not delivered"
    console.print(f"{result['ready']} of {result['vehicles']} cars were ready; {unmet}.")
