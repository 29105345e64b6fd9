"""Divides what the building leaves among the cars: down at once and most slack first, and up after a calm."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from aggregator.site_meter.gauge import LONGEST_CALM_S, Gauge

_CALM_S = 30.0  # in which the building has left room, before a car is raised into it
_CALM_TO_RESTART_S = 120.0
_LONGEST_CALM_TO_RAISE_S = 240.0
_FORGIVEN_S = 1800.0  # after its last cut. Each cut sooner than that doubles the calm, against loads that cycle
_SAME_CUT_S = 15.0
_SAME_GAP_S = 3.0
_REST_AFTER_GAP_S = 15.0
_TIME_IN_HAND_H = 1.0  # a car with more slack than this stops before one with less is turned down
_LEAST_RAISE_AMPS = 1.0
_STEP_AMPS = 0.1
_RELIEF_BETWEEN_LINES = 0.85  # of an amp less: such a charger's current is out of phase with the rest of a line's


@dataclass(eq=False, slots=True)
class Consumer:
    """One car, as the live limits see it."""

    takes: Mapping[Gauge, float] = field(default_factory=dict)  # of each gauge, for an amp
    wanted_amps: float = 0.0
    least_amps: float = 0.0
    recent_amps: float = 0.0  # the most that it has lately drawn, which is not yet free for others
    slack_h: float = math.inf
    amps: float = 0.0  # its live limit
    held_by: Gauge | None = None
    cut_s: float = -math.inf
    cuts: int = 0
    stops: int = 0
    gap_s: float = -math.inf  # when it last lost its live limit, for lack of a meter or of the network
    gaps: int = 0
    unsure: Collection[Gauge] = ()  # that its draw is counted on, though it may be on other lines
    between_lines: bool = False

    @property
    def is_pressed(self) -> bool:
        return self.slack_h < _TIME_IN_HAND_H

    def calm_s(self, mono_s: float) -> float:
        """How long the building must have left the room, and how long ago its last cut must be."""
        if mono_s - self.cut_s > _FORGIVEN_S:
            return _CALM_S
        if not self.amps and self.stops:
            return min(LONGEST_CALM_S, _CALM_TO_RESTART_S * 2.0 ** min(self.stops - 1, 10))
        return min(_LONGEST_CALM_TO_RAISE_S, _CALM_S * 2.0 ** min(max(0, self.cuts - 1), 10))

    def may_rise(self, mono_s: float) -> bool:
        rest_s = min(LONGEST_CALM_S, _REST_AFTER_GAP_S * (2.0 ** min(self.gaps - 1, 10) - 1))
        return self.amps < self.wanted_amps and mono_s >= max(self.cut_s + self.calm_s(mono_s), self.gap_s + rest_s)

    def note_gap(self, mono_s: float) -> None:
        """It goes on at once after one. After each further one it rests, or a bad contact would wear its own out."""
        if mono_s - self.gap_s > _FORGIVEN_S:
            self.gaps = 0
        self.gaps += mono_s - self.gap_s > _SAME_GAP_S
        self.gap_s = mono_s

    def note_cut(self, mono_s: float, is_stop: bool) -> None:
        if mono_s - self.cut_s > _FORGIVEN_S:
            self.cuts = 0
            self.stops = 0
        self.cuts += mono_s - self.cut_s > _SAME_CUT_S
        self.stops += is_stop
        self.cut_s = mono_s


def divide(consumers: Sequence[Consumer], mono_s: float) -> None:
    """Set each consumer's `amps`."""
    for consumer in consumers:
        if consumer.wanted_amps < consumer.least_amps:
            consumer.wanted_amps = 0.0
        consumer.amps = min(consumer.amps, consumer.wanted_amps)
        if consumer.amps < consumer.least_amps:
            consumer.amps = 0.0
    by_slack = sorted((each for each in consumers if each.wanted_amps or each.recent_amps), key=lambda c: c.slack_h)
    before = {consumer: consumer.amps for consumer in by_slack}
    _cut_overloads(by_slack, before)
    _yield_to_the_pressed(by_slack, mono_s)
    for consumer, amps in before.items():
        if consumer.amps < amps:
            consumer.note_cut(mono_s, is_stop=not consumer.amps)
    _raise(by_slack, mono_s)
    for consumer in consumers:
        if consumer.amps >= consumer.wanted_amps:
            consumer.held_by = None


def _cut_overloads(by_slack: Sequence[Consumer], before: Mapping[Consumer, float]) -> None:
    allowed = _Totals(by_slack, counts_recent=False)
    over = [gauge for gauge in allowed.gauges() if allowed.of(gauge) + gauge.building_to_cut_by() > gauge.rating]
    rooms = {gauge: gauge.target - gauge.building_to_cut_by() for gauge in allowed.gauges()}
    for gauge in over:
        sure = by_slack
        if gauge.measured > gauge.rating:
            rooms[gauge] -= _doubtful_relief(by_slack, gauge, rooms[gauge], allowed)
            sure = [consumer for consumer in by_slack if gauge not in consumer.unsure]
        for consumers in ([c for c in sure if not c.is_pressed], [c for c in sure if c.is_pressed]):
            _cut(consumers, gauge, rooms[gauge], allowed)
    # A car that has stopped frees more than was needed, so those that were only turned down get the rest.
    for consumer in by_slack if over else ():
        if 0 < consumer.amps < before[consumer] and not consumer.unsure:
            spares = ((rooms[g] - allowed.of(g)) / each for g, each in consumer.takes.items())
            allowed.set(consumer, min(before[consumer], consumer.amps + _in_steps(max(0.0, min(spares)))))


def _doubtful_relief(by_slack: Sequence[Consumer], gauge: Gauge, room: float, allowed: "_Totals") -> float:
    """How much of a cut the fuse may not feel. There is no time to wait and see, so the others give that too.

    Each car that may be the only one on the line is turned down here, by the whole excess.
    """
    excess = max(0.0, gauge.drawn - room)
    doubtful = 0.0
    on_it = [consumer for consumer in by_slack if gauge in consumer.takes]
    if any(each.between_lines and each.recent_amps and each.takes[gauge] == 1 for each in on_it):
        doubtful = excess * (1 / _RELIEF_BETWEEN_LINES - 1)
    amps_less = excess + doubtful
    for consumer in on_it:
        if gauge in consumer.unsure:
            amps = min(consumer.amps, _in_steps(consumer.recent_amps - amps_less))
            allowed.set(consumer, amps if amps >= consumer.least_amps else 0.0)
            consumer.held_by = gauge
            doubtful += consumer.recent_amps - consumer.amps
    return doubtful


def _yield_to_the_pressed(by_slack: Sequence[Consumer], mono_s: float) -> None:
    """Cars with time in hand are turned down for one that has none. It is raised once their current has fallen."""
    allowed = _Totals(by_slack, counts_recent=False)
    easy = [each for each in by_slack if each.slack_h > 2 * _TIME_IN_HAND_H and each.amps]
    for pressed in [each for each in by_slack if easy and each.is_pressed and each.may_rise(mono_s)]:
        rooms = _rooms(pressed, mono_s)
        of_easy = _Totals(easy, counts_recent=False)
        spares = ((rooms[g] - allowed.of(g) + of_easy.of(g)) / each for g, each in pressed.takes.items())
        amps = min(pressed.wanted_amps, pressed.amps + min(spares, default=math.inf))
        if amps >= max(pressed.least_amps, pressed.amps + _LEAST_RAISE_AMPS):
            for gauge, each in pressed.takes.items():
                _cut(easy, gauge, rooms[gauge] - each * (amps - pressed.amps), allowed)


def _raise(by_slack: Sequence[Consumer], mono_s: float) -> None:
    taken = _Totals(by_slack, counts_recent=True)
    for consumer in by_slack:
        if not consumer.may_rise(mono_s):
            continue
        spares = {g: (room - taken.of(g)) / consumer.takes[g] for g, room in _rooms(consumer, mono_s).items()}
        amps = consumer.wanted_amps
        if spares:
            consumer.held_by = min(spares, key=spares.__getitem__)
            amps = min(amps, _in_steps(max(consumer.amps, consumer.recent_amps) + spares[consumer.held_by]))
        is_worth_it = amps == consumer.wanted_amps or amps >= consumer.amps + _LEAST_RAISE_AMPS
        if amps >= consumer.least_amps and is_worth_it:
            taken.set(consumer, amps)


def _rooms(consumer: Consumer, mono_s: float) -> dict[Gauge, float]:
    """What the building has left of each gauge throughout a consumer's calm."""
    from_s = mono_s - consumer.calm_s(mono_s)
    return {gauge: gauge.target - gauge.highest_building(from_s) for gauge in consumer.takes}


def _cut(by_slack: Sequence[Consumer], gauge: Gauge, room: float, allowed: "_Totals") -> None:
    """All go down to their least current before any stops, which spares the contactors."""
    for stopping in (False, True):
        for consumer in reversed(by_slack):
            if (excess := allowed.of(gauge) - room) <= 1e-9:
                return
            if consumer.amps and gauge in consumer.takes:
                lower_amps = max(consumer.least_amps, _in_steps(consumer.amps - excess / consumer.takes[gauge]))
                allowed.set(consumer, 0.0 if stopping else min(consumer.amps, lower_amps))
                consumer.held_by = gauge


def _in_steps(amps: float) -> float:
    return round(math.floor(amps / _STEP_AMPS + 1e-6) * _STEP_AMPS, 1)


class _Totals:
    """What some consumers take of each gauge."""

    def __init__(self, consumers: Sequence[Consumer], counts_recent: bool) -> None:
        self._counts_recent = counts_recent
        self._totals: dict[Gauge, float] = {}
        for consumer in consumers:
            self._add(consumer, 1)

    def gauges(self) -> list[Gauge]:
        return list(self._totals)

    def of(self, gauge: Gauge) -> float:
        return self._totals.get(gauge, 0.0)

    def set(self, consumer: Consumer, amps: float) -> None:
        self._add(consumer, -1)
        consumer.amps = amps
        self._add(consumer, 1)

    def _add(self, consumer: Consumer, sign: int) -> None:
        amps = max(consumer.amps, consumer.recent_amps) if self._counts_recent else consumer.amps
        for gauge, each in consumer.takes.items():
            self._totals[gauge] = self.of(gauge) + sign * each * amps
