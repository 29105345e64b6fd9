"""What feeds have delivered, and how several of them make one table."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from valleyfill.model.tables import Span, Table


class FeedUse(NamedTuple):
    """All that the core knows of a configured feed."""

    key: str  # stands for what it asks for
    includes_fees: bool = False  # and tax
    is_solar: bool = False


@dataclass(frozen=True, slots=True)
class FeedRead:
    """An event: a feed has answered with these prices of a kWh, or this forecast in kW."""

    key: str
    table: Table


@dataclass(frozen=True, slots=True)
class Fed:
    """The last good values of one feed. The field names are a stored format."""

    key: str
    table: Table = field(default_factory=Table)
    are_prices: bool = True


class FeedReport(NamedTuple):
    """How the calls to one feed go."""

    source: str
    title: str
    use: FeedUse
    has_answered: bool  # or failed to, since the start
    problem: str
    needs_a_person: bool
    next_call_s: float


def table_of(fed: Iterable[Fed], key: str) -> Table:
    return next((each.table for each in fed if each.key == key), Table())


def with_read(fed: Sequence[Fed], read: FeedRead, use: FeedUse, kept_from_s: float) -> tuple[Fed, ...]:
    """A time that the new answer leaves out keeps its last value."""
    table = table_of(fed, read.key).overlaid(read.table).since(kept_from_s)
    by_key = {each.key: each for each in fed} | {read.key: Fed(read.key, table, not use.is_solar)}
    return tuple(by_key.values())


def prices(fed: Sequence[Fed], uses: Sequence[FeedUse], with_fees: Callable[[Table], Table]) -> Table:
    """For each time, the first feed that has a price."""
    table = Table()
    for use in reversed([use for use in uses if not use.is_solar]):
        own = table_of(fed, use.key)
        table = table.overlaid(own if use.includes_fees else with_fees(own))
    return table


def solar(fed: Sequence[Fed], uses: Sequence[FeedUse]) -> Table:
    """The sum of the roofs."""
    tables = [table_of(fed, use.key) for use in uses if use.is_solar]
    edges = sorted({edge for table in tables for span in table.spans for edge in (span.start_s, span.end_s)})
    periods = itertools.pairwise(edges)
    return Table(tuple(Span(*period, sum(table.mean(*period) or 0.0 for table in tables)) for period in periods))
