"""Carries out a study as the command asked for it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table

from simulator.study import runs, summary
from simulator.study.policies import POLICIES
from simulator.study.scenario import Charging, Progress, Scenario
from simulator.study.scoring import score
from valleyfill.model.days import Vector
from valleyfill.runtime.control import Json


@dataclass(slots=True)
class Findings:
    result: Json
    loads_kw: dict[str, Vector] = field(default_factory=dict)
    charging: list[Charging] = field(default_factory=list)  # of the last policy


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    console = Console(stderr=True)
    with Bar(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)


def carry_out(scenario: Scenario, policies: Sequence[str], fleets: int, find_cap: bool) -> Findings:
    rows: list[Json] = []
    findings = Findings(
        {"vehicles": len(scenario.vehicles), "fleets": fleets, "policies": rows, "notes": scenario.notes}
    )
    standard = score(scenario, POLICIES["standard"](scenario, lambda _: None)).figures
    if fleets > 1:
        with progress_bar(f"{fleets} fleets") as progress:
            by_policy = runs.over_fleets(scenario, list(dict.fromkeys([*policies, "standard"])), fleets, progress)
        standard = _statistic(by_policy["standard"], np.mean)
        rows += [
            {"policy": p, **_statistic(by_policy[p], np.mean), "spread": _statistic(by_policy[p], np.std)}
            for p in policies
        ]
    for policy in policies if fleets == 1 else ():
        with progress_bar(policy) as progress:
            if find_cap:
                rows.append({"policy": policy, "smallest_cap_kw": runs.smallest_cap_kw(scenario, policy, progress)})
                continue
            findings.charging = POLICIES[policy](scenario, progress)
        scored = score(scenario, findings.charging)
        findings.loads_kw[policy] = scored.load_kw
        rows.append({"policy": policy, **{name: round(value, 6) for name, value in scored.figures.items()}})
    findings.result["answer"] = summary.sentence(findings.result, standard)
    return findings


def print_result(result: Json) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    header, *rows = summary.table(result, brief=len(result["policies"]) > 4)
    if len(rows) <= 4:
        header, *rows = map(list, zip(header, *rows, strict=True))
    table = Table(box=None, padding=(0, 1, 0, 0))
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if index else "left", min_width=max(len(row[index]) for row in rows))
    for row in rows:
        table.add_row(*row)
    console.print(result["answer"], "", table, sep="\n", crop=False)
    for note in result["notes"]:
        console.print(f"! {note}", soft_wrap=True)


def _statistic(figures: Sequence[dict[str, float]], of: Callable[[list[float]], Any]) -> dict[str, float]:
    return {name: round(float(of([run[name] for run in figures])), 6) for name in figures[0]}
