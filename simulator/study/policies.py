"""The charging policies that a study can compare, by name."""

from collections.abc import Callable

from simulator.study import battery_policies, full_program, one_shot, rolling, unplanned
from simulator.study.scenario import Charging, Progress, Scenario

Policy = Callable[[Scenario, Progress], list[Charging]]
POLICIES: dict[str, Policy] = {
    "rolling": rolling.rolling,
    "foresight": full_program.foresight,
    "adjusted": one_shot.adjusted,
    "first-come": one_shot.first_come,
    "least-laxity": unplanned.least_laxity,
    "relative-primal": one_shot.relative_primal,
    "lowest-cost": one_shot.lowest_cost,
    "standard": unplanned.standard,
}
WITH_BATTERIES: dict[str, Policy] = {
    "rolling": rolling.rolling,
    "foresight": battery_policies.foresight,
    "load-balancer": battery_policies.load_balancer,
    "standard": battery_policies.standard,
}
IGNORE_THE_CAP = ("relative-primal", "lowest-cost", "standard")


def play(scenario: Scenario, policy: str, progress: Progress = lambda _: None) -> list[Charging]:
    # The others are spared forecasting the building.
    scenario = scenario if policy == "rolling" else scenario.less_building()
    return (WITH_BATTERIES if scenario.batteries else POLICIES)[policy](scenario, progress)
