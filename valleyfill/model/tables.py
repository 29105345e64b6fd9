"""Values over spans of time, such as prices and caps."""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True, slots=True)
class Span:
    """One value, from a start until an end in Unix time."""

    start_s: float
    end_s: float
    value: float


@dataclass(frozen=True, slots=True)
class Table:
    """Prices or caps over time: spans in order, none overlapping. There may be gaps between them."""

    TAG: ClassVar[str] = "table"
    spans: tuple[Span, ...] = ()

    def within(self, start_s: float, end_s: float) -> Iterator[Span]:
        """The spans that touch a period, whole."""
        index = bisect.bisect_right(self.spans, start_s, key=lambda span: span.end_s)
        while index < len(self.spans) and self.spans[index].start_s < end_s:
            yield self.spans[index]
            index += 1

    def clipped(self, start_s: float, end_s: float) -> list[Span]:
        return [Span(max(s.start_s, start_s), min(s.end_s, end_s), s.value) for s in self.within(start_s, end_s)]

    def gaps(self, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
        for span in self.within(start_s, end_s):
            if span.start_s > start_s:
                yield start_s, span.start_s
            start_s = span.end_s
        if start_s < end_s:
            yield start_s, end_s

    def overlaid(self, newer: "Table") -> "Table":
        """`newer` for the times that it covers, and this table for the rest."""
        return Table(tuple(sorted([*self.without(newer).spans, *newer.spans], key=lambda span: span.start_s)))

    def without(self, other: "Table") -> "Table":
        """This table, for the times that `other` does not cover."""
        return Table(tuple(Span(*gap, s.value) for s in self.spans for gap in other.gaps(s.start_s, s.end_s)))

    def between(self, start_s: float, end_s: float) -> "Table":
        return Table(tuple(self.clipped(start_s, end_s)))

    def mapped(self, change: Callable[[float], float]) -> "Table":
        return Table(tuple(Span(span.start_s, span.end_s, change(span.value)) for span in self.spans))

    def since(self, start_s: float) -> "Table":
        return Table(tuple(span for span in self.spans if span.end_s > start_s))

    def lowest(self, start_s: float, end_s: float, in_gaps: float) -> float:
        values = [span.value for span in self.within(start_s, end_s)]
        return min(values + [in_gaps for _ in self.gaps(start_s, end_s)])

    def mean(self, start_s: float, end_s: float) -> float | None:
        """The mean over a period, or None unless all of it is covered."""
        spans = self.clipped(start_s, end_s)
        if len(spans) == 1 and spans[0].end_s - spans[0].start_s == end_s - start_s:
            return spans[0].value
        if sum(span.end_s - span.start_s for span in spans) < end_s - start_s - 1e-3:
            return None
        return sum(span.value * (span.end_s - span.start_s) for span in spans) / (end_s - start_s)
