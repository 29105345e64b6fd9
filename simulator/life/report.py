"""The findings of some runs, as JSON and in words."""

from collections import Counter
from collections.abc import Iterator

from simulator.life.tally import Failure, LifeTally
from valleyfill.runtime.command_socket import Json

_COUNTS = {
    "departures": "departures",
    "called_ready": "were called ready on leaving",
    "short": "were short",
    "missing_kwh": "kWh were missing in those",
    "short_by_leaving_early": "more were short only because the driver left early",
    "ran_out": "trips ran out",
    "ran_out_called_ready": "of them left with what was asked for, and used more than their distance and reserve",
    "ran_out_on_errands": "errands ran out",
    "unwritten": "more trips were of drivers who write none down",
    "unwritten_ran_out": "of those ran out",
}
_FALSE_ALARMS = {
    "ready_unaided": "cars left ready with nothing done about it",
    "falsely_notified": "of them had been the subject of a notice",
    "falsely_named": "had been named to the operator",
    "doubted_at_bedtime": "were not called ready at bedtime",
    "doubted_on_leaving": "were not called ready on leaving",
}


def as_json(tally: LifeTally) -> Json:
    counts = tally.counts
    return {
        "runs": counts["runs"],
        "car_weeks": round(counts["car_days"] / 7, 1),
        **{key: counts[key] for key in _COUNTS},
        "false_alarms": {
            **{key: counts[key] for key in _FALSE_ALARMS},
            "notices": _sorted(tally.false_notices),
            "watched_hours": counts["watched_minutes"] / 60,
            "not_ok_hours": tally.false_alarm_minutes.total() / 60,
        },
        "exceptions": _sorted(tally.exceptions),
        "kinds": _sorted(Counter(failure.kind for failure in tally.failures)),
        "failures": [
            {"kind": failure.kind, "seed": failure.seed, "text": failure.text, "replay": replay(failure)}
            for failure in tally.failures
        ],
    }


def in_words(tally: LifeTally) -> Iterator[str]:
    counts = tally.counts
    yield _row(round(counts["car_days"] / 7), f"car-weeks in {counts['runs']:,} runs")
    yield from (_row(counts[key], words) for key, words in _COUNTS.items())
    yield "\nFalse alarms"
    yield from (_row(counts[key], words) for key, words in _FALSE_ALARMS.items())
    yield from (_row(count, f'notices of the kind "{key}"') for key, count in _sorted(tally.false_notices).items())
    not_ok_h = round(tally.false_alarm_minutes.total() / 60)
    yield _row(not_ok_h, f"of {counts['watched_minutes'] / 60:,.0f} hours had the operator's status not ok in vain")
    for warning, minutes in tally.false_alarm_minutes.most_common(5):
        yield _row(round(minutes / 60), f'hours of warnings like "{warning}"')
    yield "\nExceptions"
    yield from (_row(count, name) for name, count in _sorted(tally.exceptions).items())
    if not tally.failures:
        yield "\nNo promise was broken."
        return
    yield "\nFailures"
    for kind, count in _sorted(Counter(failure.kind for failure in tally.failures)).items():
        first = next(failure for failure in tally.failures if failure.kind == kind)
        yield _row(count, kind)
        yield f'{"":12}Seed {first.seed}: {first.text}\n{"":12}Replay it with "{replay(first)}".'


def replay(failure: Failure) -> str:
    return f"valleyfill-sim life --seed {failure.seed} --story {failure.number}"


def _row(count: int, words: str) -> str:
    return f"{count:>10,}  {words}"


def _sorted(counted: Counter[str]) -> dict[str, int]:
    return dict(sorted(counted.items()))
