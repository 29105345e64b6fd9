"""Runs the policies that the command asked for, and gathers their figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aggregator.pricing.vector import Vector
from simulator.study import runs, summary
from simulator.study.policies import play
from simulator.study.scenario import Charging, Scenario
from simulator.study.scoring import score
from simulator.study.terminal import progress_bar
from valleyfill.runtime.command_socket import Json


@dataclass(slots=True)
class StudyResults:
    """A study's figures, and the loads and charging that its report and schedule are made from."""

    result: Json
    loads_kw: dict[str, Vector] = field(default_factory=dict)
    charging: list[Charging] = field(default_factory=list)  # of the last policy


def carry_out(scenario: Scenario, policies: Sequence[str], fleets: int, find_cap: bool) -> StudyResults:
    rows: list[Json] = []
    findings = StudyResults(
        {"vehicles": len(scenario.vehicles), "fleets": fleets, "policies": rows, "notes": scenario.notes}
    )
    standard = score(scenario, play(scenario, "standard")).figures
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
                if scenario.site:
                    rows[-1]["smallest_fuse_amps"] = runs.smallest_fuse_amps(scenario, policy, progress)
                continue
            findings.charging = play(scenario, policy, progress)
        scored = score(scenario, findings.charging)
        findings.loads_kw[policy] = scored.load_kw
        rows.append({"policy": policy, **{name: round(value, 6) for name, value in scored.figures.items()}})
    findings.result["answer"] = summary.sentence(findings.result, standard)
    return findings


def _statistic(figures: Sequence[dict[str, float]], of: Callable[[list[float]], Any]) -> dict[str, float]:
    return {name: round(float(of([run[name] for run in figures])), 6) for name in figures[0]}
