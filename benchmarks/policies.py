"""`rolling` against foresight on the reference cases, on streets drawn from them, and on cases made from other data.

python -m benchmarks.policies [paper] [nights] [streets] [workplace] [other] [garage]
"""

import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from simulator.study.loading import Options, load
from simulator.study.policies import POLICIES
from simulator.study.scenario import session_vehicle
from simulator.study.scoring import score
from valleyfill.model.slots import DAY_S
from valleyfill.parsing.logs.sessions import read_sessions
from valleyfill.parsing.prices.price_file import Hints, read_price_file

_DRAWS = 30
_HISTORY_NIGHTS = 14


def played(scenario, policy):
    started_s = time.process_time()
    return score(scenario, POLICIES[policy](scenario, lambda _: None)).figures | {"s": time.process_time() - started_s}


def compare(name, scenario, *policies):
    best = played(scenario, "foresight")
    measure = "cost" if scenario.is_driving else "mean_price"
    for policy, run in [("foresight", best), *((policy, played(scenario, policy)) for policy in policies)]:
        print(
            f"{name:28}{policy:14} cost {run['cost']:9.0f}  ratio {run[measure] / best[measure]:.3f}"
            f"  short {run['short']:4}  unmet {run['unmet_percent']:5.2f}%  over {run['over_cap_kw']:6.0f} kW"
            f"  starts {run['starts_per_vehicle']:.1f}  {run['s']:4.0f} s",
            flush=True,
        )


def paper(data):
    for cap, policies in {"100": ("adjusted", "standard"), "tight": ("adjusted",), "75": ("adjusted",)}.items():
        compare(f"paper, cap-{cap}", load(data / "cases/paper", Options(cap=f"cap-{cap}.csv")), "rolling", *policies)
    # Few enough cars to re-plan in every slot, as live ones do.
    tight = load(data / "cases/paper", Options(cap="cap-tight.csv"))
    cap_w = [watts // 20 for watts in tight.cap_w]
    compare("a twentieth, cap-tight", replace(tight, vehicles=tight.vehicles[::20], cap_w=cap_w), "rolling")


def nights(data):
    compare("overnight", load(data / "cases/overnight", Options()), "rolling", "first-come", "least-laxity")


def workplace(data):
    for name in ("sessions.csv", "sessions-stated.csv"):
        compare(f"workplace, {name[:-4]}", load(data / "cases/workplace" / name, Options()), "rolling", "least-laxity")


def street(night, homes, seed, nights=_HISTORY_NIGHTS):
    random = np.random.default_rng([homes, seed])

    def some(items):
        return [items[index] for index in sorted(random.choice(len(items), homes, replace=False))]

    vehicles = some(night.vehicles)
    past = []
    for back_s in range(0, nights * DAY_S, DAY_S):
        past += [
            replace(p, arrive_s=p.arrive_s - back_s, depart_s=p.depart_s - back_s) for p in some(night.past_sessions)
        ]
    cap_w = [watts * homes // len(night.vehicles) for watts in night.cap_w]
    return replace(night, vehicles=vehicles, past_sessions=past, cap_w=cap_w)


def streets(data):
    night = load(data / "cases/overnight", Options())
    for homes in (5, 20, 100):
        draws = [street(night, homes, seed) for seed in range(_DRAWS)]
        served = [(draw, best) for draw in draws if not (best := played(draw, "foresight"))["short"]]
        for policy in ("rolling", "first-come", "least-laxity"):
            runs = [(played(draw, policy), best) for draw, best in served]
            ratio = np.mean([run["mean_price"] / best["mean_price"] for run, best in runs])
            short = sum(run["short"] for run, _ in runs)
            print(
                f"{homes:3} homes, {len(served)} draws served  {policy:14} ratio {ratio:.3f}  short {short}", flush=True
            )


def other(data):
    """Cases that no constant was chosen on: other weeks at JPL, and a night at spot prices with negative hours."""
    week = load(data / "cases/workplace", Options())
    log = read_sessions((data / "data/sessions/acn_jpl_2019.csv").read_bytes(), "JPL", None)
    for weeks in (-7, 5):
        shift_s = weeks * 7 * DAY_S
        moved = [
            replace(p, arrive_s=p.arrive_s - shift_s, depart_s=p.depart_s - shift_s, min_kw=1.25, stated_depart_s=None)
            for p in log
        ]
        cars = [session_vehicle(p) for p in moved if week.start_s <= p.arrive_s and p.depart_s <= week.slots.stop * 900]
        past = [p for p in moved if week.start_s - 28 * DAY_S <= p.arrive_s < week.start_s]
        case = replace(week, vehicles=sorted(cars, key=lambda car: car.report_s), past_sessions=past)
        compare(f"JPL, {weeks:+} weeks", case, "rolling", "least-laxity")
    case = street(load(data / "cases/overnight", Options()), 200, 0)
    hints = Hints(case.zone, ("Deutschland/Luxemburg [€/MWh] Originalauflösungen",))
    spot = read_price_file((data / "data/prices/smard_2024_may_negative.csv").read_bytes(), "SMARD", hints).table
    # From Saturday noon, with 0.10 of fees so that ratios mean something.
    prices = [spot.spans[132 + index // 4].value + 0.10 for index in range(len(case.prices))]
    compare("200 homes, spot prices", replace(case, prices=prices), "rolling", "first-come", "least-laxity")


def garage(data):
    """A real week at spot prices, which are known only a day ahead."""
    compare("garage", load(data / "cases/garage", Options()), "rolling", "least-laxity")


if __name__ == "__main__":
    if not os.environ.get("VALLEYFILL_DATA"):
        sys.exit(print("Skipped the policies: set VALLEYFILL_DATA to the folder that holds cases/ and data/."))
    for part in (paper, nights, streets, workplace, other, garage):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(Path(os.environ["VALLEYFILL_DATA"]))
