"""`valleyfill-sim faults`: plays seeded fault runs, and reports the first broken promise."""

import itertools
import json
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from valleyfill.runtime.commands import json_option

if TYPE_CHECKING:
    from simulator.faults.fault_run import FaultRun

_CIRCUITS = "--circuits"
_METERS = "--meters"
_DIMMING = "--dimming"


@click.command()
@click.option("--count", type=click.IntRange(1), default=1_000_000, show_default=True, help="Faults to inject.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the first run.")
@click.option(
    "--circuits/--no-circuits", default=None, help="Only runs with circuits, or without. By default each seed has both."
)
@click.option("--meters", is_flag=True, help="Only runs with a site meter. By default every second seed has one too.")
@click.option("--dimming", is_flag=True, help="Only runs with a dimming signal. By default the other seeds have one.")
@json_option
def faults(count: int, seed: int, circuits: bool | None, meters: bool, dimming: bool, as_json: bool) -> None:
    """Check the four promises under faults. Ctrl-C ends it with the count so far."""
    if dimming and (meters or circuits is not None):
        raise click.UsageError("The seed decides what else a run with a dimming signal has. Give --dimming alone.")
    if meters and circuits is False:
        raise click.UsageError("A site meter is on a circuit. Leave out --meters or --no-circuits.")
    counted: Counter[str] = Counter()
    excepted: Counter[str] = Counter()
    runs = 0
    steps = 0
    breach = None
    try:
        for each, option in _runs(seed, circuits, meters, dimming):
            fault_run = _run(each, option)
            try:
                fault_run.run()
            except Exception as error:  # a crash of the decision code needs its seed as much as a breach does
                options = f"--seed {each} --count 1 {option}".strip()
                replay = f'Replay it with "valleyfill-sim faults {options}".'
                breach = f"Seed {each}, at {fault_run.world.time_s:.2f} s: {error!r}. {replay}"
            counted += fault_run.world.faults
            excepted += fault_run.world.exceptions
            runs += 1
            steps += fault_run.world.steps
            if breach or counted.total() >= count:
                break
    except KeyboardInterrupt:
        pass
    if as_json:
        report = {"runs": runs, "steps": steps, "faults": counted.total(), "kinds": dict(sorted(counted.items()))}
        click.echo(json.dumps(report | {"exceptions": dict(sorted(excepted.items())), "breach": breach}))
    else:
        for kind, number in sorted(counted.items()):
            click.echo(f"{number:>10,}  {kind}")
        click.echo(f"{counted.total():>10,}  faults in {runs:,} runs of {steps:,} steps in all")
        for name, number in sorted(excepted.items()):
            click.echo(f"{number:>10,}  times a listed exception: {name}")
        click.echo(breach or "No promise was broken.")
    if breach:
        raise SystemExit(1)


def _runs(first: int, circuits: bool | None, meters: bool, dimming: bool) -> Iterator[tuple[int, str]]:
    """Each run's seed, and the option that replays it. A fault costs the most time in a run with a meter."""
    for seed in itertools.count(first):
        if meters or dimming:
            yield seed, _METERS if meters else _DIMMING
            continue
        if not circuits:
            yield seed, ""
        if circuits is not False:
            yield seed, _CIRCUITS
        if circuits is None:
            yield seed, _DIMMING if seed % 2 else _METERS


def _run(seed: int, option: str) -> "FaultRun":
    from simulator.faults.dimmed_runs import dimmed_run
    from simulator.faults.fault_run import FaultRun
    from simulator.faults.metered_run import MeteredRun

    if option == _DIMMING:
        return dimmed_run(seed)
    return MeteredRun(seed) if option == _METERS else FaultRun(seed, with_circuits=option == _CIRCUITS)
