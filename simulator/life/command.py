"""`valleyfill-sim life`: plays seeded weeks of life, and reports what the judge found."""

import contextlib
import itertools
import json

import click

from valleyfill.runtime.commands import json_option


@click.command()
@click.option("--car-weeks", type=click.IntRange(1), default=1000, show_default=True, help="At least this many.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the first run.")
@click.option("--story", type=click.IntRange(1), help="Replay one run, and tell how its Nth failure came about.")
@click.option("--every-poll", is_flag=True, help="Poll the chargers as often as real ones, which is far slower.")
@json_option
def life(car_weeks: int, seed: int, story: int | None, every_poll: bool, as_json: bool) -> None:
    """Check over weeks that a car called ready is ready. Ctrl-C ends it with the count so far."""
    from simulator.life import report
    from simulator.life.life_run import LifeRun
    from simulator.life.tally import LifeTally

    if story:
        failures = LifeRun(seed, every_poll=every_poll).run().failures
        if story > len(failures):
            raise click.BadParameter(f"the run of seed {seed} has {len(failures)} failures.", param_hint="--story")
        failure = failures[story - 1]
        told = {"kind": failure.kind, "seed": seed, "text": failure.text, "story": failure.story}
        click.echo(json.dumps(told) if as_json else "\n".join((*failure.story, f"{failure.kind}. {failure.text}")))
        raise SystemExit(1)
    tally = LifeTally()
    with contextlib.suppress(KeyboardInterrupt):
        for each in itertools.count(seed):
            tally.add(LifeRun(each, every_poll=every_poll).run())
            if tally.counts["car_days"] >= 7 * car_weeks:
                break
    click.echo(json.dumps(report.as_json(tally)) if as_json else "\n".join(report.in_words(tally)))
    if tally.failures:
        raise SystemExit(1)
