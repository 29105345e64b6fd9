"""Planning on what real drivers do: housing sites with batteries or stated departures, and streets with little history.

python -m benchmarks.drivers [batteries] [held_out] [stated] [told] [streets] [unchanged] [carport] [courtyard] [garage]

Parts and sites that are not named are left out, unless none is named.
"""

import os
import statistics
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks import policies
from simulator.batteries import LEVELS, read_batteries
from simulator.study.loading import Options, load
from simulator.study.policies import play
from simulator.study.scenario import session_vehicle
from simulator.study.scoring import score
from valleyfill.model.slots import DAY_S

SITES = ("carport", "courtyard", "garage")
_MISSING_PRICE = 0.60
_WEEK_S = 7 * DAY_S
_HELD_OUT_WEEKS = (1, 3)  # before the case's own
_STREET_HOMES = 20
_STREETS = 30


def played(scenario, policy):
    figures = score(scenario, play(scenario, policy)).figures
    if policy != "standard" and figures["over_cap_kw"] > 1e-3:
        sys.exit(f"{policy} passed the cap by {figures['over_cap_kw']} kW")
    return figures


def earlier_week(folder, weeks):
    """A week of the site's history, under the case's prices and cap. Only the weeks before it are known."""
    case = load(folder, Options(level=LEVELS[0]))
    shift_s = weeks * _WEEK_S
    end_s = case.slots.stop * case.slot_s
    moved = [replace(p, arrive_s=p.arrive_s + shift_s, depart_s=p.depart_s + shift_s) for p in case.past_sessions]
    week = [replace(p, depart_s=min(p.depart_s, end_s)) for p in moved if case.start_s <= p.arrive_s < end_s]
    week.sort(key=lambda session: session.arrive_s)
    return replace(
        case,
        vehicles=list(map(session_vehicle, week)),
        past_sessions=[p for p in moved if p.depart_s <= case.start_s],
        batteries=read_batteries(folder, week, LEVELS[0], case.batteries.end_price),
    )


def with_batteries(cases):
    """Prints each case's cost against foresight and its trips that ran out, and then the mean and the sum."""
    columns = {"load-balancer": [], "reader": [], "none": []}
    for name, case in cases:
        best = played(case, "foresight")["cost"]
        blind = replace(case, batteries=replace(case.batteries, has_reader=False))
        runs = (played(case, "load-balancer"), played(case, "rolling"), played(blind, "rolling"))
        for column, run in zip(columns.values(), runs, strict=True):
            column.append((run["cost"] / best, run["ran_out"]))
        cells = (f"{label} {column[-1][0]:.3f}, {column[-1][1]} ran out" for label, column in columns.items())
        print(f"{name:24} {len(case.vehicles):4} trips  foresight {best:7.2f}", *cells, sep="  ", flush=True)
    for label, column in columns.items():
        ratios, ran_out = zip(*column, strict=True)
        print(f"  {label:14} mean {statistics.mean(ratios):.3f}, {sum(ran_out)} ran out in all", flush=True)


def batteries(cases, sites):
    with_batteries((site, load(cases / site, Options(level=LEVELS[0]))) for site in sites)


def held_out(cases, sites):
    with_batteries(
        (f"{site}, {weeks} earlier", earlier_week(cases / site, weeks)) for site in sites for weeks in _HELD_OUT_WEEKS
    )


def stated(cases, sites):
    for site in (*sites, "workplace") if sites == SITES else sites:
        case = load(cases / site / "sessions-stated.csv", Options(missing_price=_MISSING_PRICE))
        rolling, usual = (played(case, policy) for policy in ("rolling", "least-laxity"))
        print(
            f"{site + ', stated':24} cost {rolling['cost']:.2f} against least-laxity's {usual['cost']:.2f}:"
            f" {rolling['cost'] / usual['cost']:.3f}  missing {rolling['unmet_kwh']:.1f} kWh"
            f" against {usual['unmet_kwh']:.1f}",
            flush=True,
        )


def told(cases, sites):
    for site in sites:
        policies.compare(f"{site}, told", load(cases / site, Options()), "rolling")


def streets(cases, _sites):
    night = load(cases / "overnight", Options())
    draws = (policies.street(night, _STREET_HOMES, seed, nights=1) for seed in range(_STREETS))
    served = [(draw, best) for draw in draws if not (best := played(draw, "foresight"))["short"]]
    for policy in ("rolling", "first-come"):
        runs = [(played(draw, policy), best) for draw, best in served]
        ratios = [run["mean_price"] / best["mean_price"] for run, best in runs]
        print(
            f"{len(served)} streets of {_STREET_HOMES}, one night of history  {policy:11} ratio"
            f" {statistics.mean(ratios):.3f}, at worst {max(ratios):.3f}  short {sum(run['short'] for run, _ in runs)}"
            f"  missing {sum(run['unmet_kwh'] for run, _ in runs):.0f} kWh",
            flush=True,
        )


def unchanged(cases, _sites):
    """The cases in which drivers keep to what they state."""
    for part in (policies.nights, policies.workplace, policies.paper):
        part(cases.parent)


def main(words):
    parts = {part.__name__: part for part in (batteries, held_out, stated, told, streets, unchanged)}
    if unknown := set(words) - {*parts, *SITES}:
        sys.exit(f"There is no part or site called {', '.join(sorted(unknown))}.\n{__doc__}")
    if not os.environ.get("VALLEYFILL_DATA"):
        print("Skipped the drivers: set VALLEYFILL_DATA to the folder that holds cases/.")
        return
    sites = tuple(site for site in SITES if site in words) or SITES
    for name in [name for name in parts if name in words] or parts:
        parts[name](Path(os.environ["VALLEYFILL_DATA"]) / "cases", sites)


if __name__ == "__main__":
    main(sys.argv[1:])
