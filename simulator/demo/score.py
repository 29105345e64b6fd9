"""Judges a run of the real daemons by the chargers' own meters."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

from simulator import batteries, line_currents
from simulator.demo.case import Case
from valleyfill.model.sessions import SERVED_WITHIN_KWH, ChargingSession
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tables import Span, Table
from valleyfill.runtime.command_socket import Json

Trace = list[tuple[float, float]]
"""The time and the watts of each change of power. It ends on zero."""


def summary(case: Case, traces: Sequence[Trace]) -> Json:
    """A run's figures, beside those of charging on arrival. `traces` are in the order of the case's sessions."""
    got_kwh = [sum(kwh for _, kwh in _energy(case, trace)) for trace in traces]
    missing_kwh = [max(0.0, session.kwh - kwh) for session, kwh in zip(case.sessions, got_kwh, strict=True)]
    asked_kwh = sum(session.kwh for session in case.sessions)
    load = load_kw(traces)
    # The same energy, so that a car left short does not count as a saving.
    on_arrival = [_on_arrival(session, kwh) for session, kwh in zip(case.sessions, got_kwh, strict=True)]
    figures: Json = {
        "vehicles": len(traces),
        "ready": sum(kwh <= SERVED_WITHIN_KWH for kwh in missing_kwh),
        "short": sum(kwh > SERVED_WITHIN_KWH for kwh in missing_kwh),
        "asked_kwh": round(asked_kwh, 3),
        "delivered_kwh": round(sum(got_kwh), 3),
        "unmet_percent": round(100 * sum(missing_kwh) / asked_kwh, 3) if asked_kwh else 0.0,
        "peak_kw": _peak_kw(load),
        "over_cap_kw": _over_cap_kw(case, load),
        "starts": sum(
            not before and after > 0 for t in traces for (_, before), (_, after) in itertools.pairwise([(0, 0), *t])
        ),
        "cost": _cost(case, traces),
        "on_arrival": {
            "cost": _cost(case, on_arrival),
            "peak_kw": _peak_kw(load_kw(on_arrival)),
            "over_cap_kw": _over_cap_kw(case, load_kw(on_arrival)),
        },
    }
    figures["on_arrival"] |= _on_lines(case, on_arrival)
    return figures | _on_lines(case, traces) | _with_batteries(case, got_kwh, figures["cost"], asked_kwh)


def _on_lines(case: Case, traces: Sequence[Trace]) -> Json:
    if case.site is None:
        return {}
    steps = (
        (at_s, session, after_w - before_w)
        for session, trace in zip(case.sessions, traces, strict=True)
        for (_, before_w), (at_s, after_w) in itertools.pairwise([(0.0, 0.0), *trace])
    )
    return {"over_line_amps": round(line_currents.over_line_amps(case.site, steps), 6)}


def _with_batteries(case: Case, got_kwh: list[float], bill: float, asked_kwh: float) -> Json:
    """For cars with batteries, the cost and the shortfalls are those that a study gives."""
    if case.batteries is None:
        return {}
    figures = batteries.figures(case.batteries, zip(case.sessions, got_kwh, strict=True), bill, batteries.ROAD_PRICE)
    return {name: round(value, 4) for name, value in figures.items()} | {
        "ready": len(got_kwh) - figures["ran_out"],
        "short": figures["ran_out"],
        "unmet_percent": round(100 * figures["road_kwh"] / asked_kwh, 3) if asked_kwh else 0.0,
    }


def schedule(case: Case, traces: Sequence[Trace]) -> Iterator[tuple[str, float, float]]:
    """The vehicle, the start of a span of the prices, and kWh drawn in it."""
    for session, trace in zip(case.sessions, traces, strict=True):
        yield from ((session.vehicle, span.start_s, kwh) for span, kwh in _energy(case, trace))


def load_kw(traces: Sequence[Trace]) -> Table:
    steps_w: dict[float, float] = defaultdict(float)
    for trace in traces:
        for (_, before_w), (at_s, after_w) in itertools.pairwise([(0.0, 0.0), *trace]):
            steps_w[at_s] += after_w - before_w
    times = sorted(steps_w)
    totals_w = itertools.accumulate(steps_w[at_s] for at_s in times)
    return Table(tuple(Span(*period, w / 1000) for period, w in zip(itertools.pairwise(times), totals_w, strict=False)))


def _energy(case: Case, trace: Trace) -> Iterator[tuple[Span, float]]:
    """kWh by the span of the prices that it falls in."""
    for (start_s, watts), (end_s, _) in itertools.pairwise(trace):
        for span in case.tables.prices.within(start_s, end_s) if watts else ():
            yield span, watts / 1000 * (min(end_s, span.end_s) - max(start_s, span.start_s)) / HOUR_S


def _cost(case: Case, traces: Sequence[Trace]) -> float:
    return round(sum(span.value * kwh for trace in traces for span, kwh in _energy(case, trace)), 4)


def _on_arrival(session: ChargingSession, kwh: float) -> Trace:
    return [(session.arrive_s, session.max_kw * 1000), (session.arrive_s + kwh / session.max_kw * HOUR_S, 0.0)]


def _peak_kw(load: Table) -> float:
    return round(max((span.value for span in load.spans), default=0.0), 3)


def _over_cap_kw(case: Case, load: Table) -> float:
    return round(max([0.0, *(span.value - case.cap_kw(span.start_s, span.end_s) for span in load.spans)]), 6)
