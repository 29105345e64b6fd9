"""The charging policies that a study can compare, by name."""

from collections.abc import Callable

from simulator.study import full_program, one_shot, rolling, unplanned
from simulator.study.scenario import Charging, Progress, Scenario

POLICIES: dict[str, Callable[[Scenario, Progress], list[Charging]]] = {
    "rolling": rolling.rolling,
    "foresight": full_program.foresight,
    "adjusted": one_shot.adjusted,
    "first-come": one_shot.first_come,
    "least-laxity": unplanned.least_laxity,
    "relative-primal": one_shot.relative_primal,
    "lowest-cost": one_shot.lowest_cost,
    "standard": unplanned.standard,
}
IGNORE_THE_CAP = ("relative-primal", "lowest-cost", "standard")
