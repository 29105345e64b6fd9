"""`valleyfill-sim faults`: plays seeded fault runs, and reports the first broken promise."""

import itertools
import json
from collections import Counter

import click

from valleyfill.runtime.commands import json_option


@click.command()
@click.option("--count", type=click.IntRange(1), default=1_000_000, show_default=True, help="Faults to inject.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the first run.")
@click.option(
    "--circuits/--no-circuits", default=None, help="Only runs with circuits, or without. By default each seed has both."
)
@json_option
def faults(count: int, seed: int, circuits: bool | None, as_json: bool) -> None:
    """Check the four promises under faults. Ctrl-C ends it with the count so far."""
    from simulator.faults.fault_run import FaultRun

    counted: Counter[str] = Counter()
    runs = 0
    steps = 0
    breach = None
    kinds = (False, True) if circuits is None else (circuits,)
    try:
        for each, with_circuits in ((each, kind) for each in itertools.count(seed) for kind in kinds):
            fault_run = FaultRun(each, with_circuits)
            try:
                fault_run.run()
            except Exception as error:  # a crash of the decision code needs its seed as much as a breach does
                options = f"--seed {each} --count 1{' --circuits' if with_circuits else ''}"
                replay = f'Replay it with "valleyfill-sim faults {options}".'
                breach = f"Seed {each}, at {fault_run.world.time_s:.2f} s: {error!r}. {replay}"
            counted += fault_run.world.faults
            runs += 1
            steps += fault_run.world.steps
            if breach or counted.total() >= count:
                break
    except KeyboardInterrupt:
        pass
    if as_json:
        report = {"runs": runs, "steps": steps, "faults": counted.total(), "kinds": dict(sorted(counted.items()))}
        click.echo(json.dumps(report | {"breach": breach}))
    else:
        for kind, number in sorted(counted.items()):
            click.echo(f"{number:>10,}  {kind}")
        click.echo(f"{counted.total():>10,}  faults in {runs:,} runs of {steps:,} steps in all")
        click.echo(breach or "No promise was broken.")
    if breach:
        raise SystemExit(1)
