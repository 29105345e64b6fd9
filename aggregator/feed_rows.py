"""What the operator is told of the feeds."""

from aggregator.operator import fed
from aggregator.operator.price_checks import FED_RUN_OUT_WARNING_S
from aggregator.snapshot import FleetSnapshot
from valleyfill.parsing.text import iso
from valleyfill.runtime.command_socket import Json


def rows(snapshot: FleetSnapshot) -> list[Json]:
    found = []
    for report in snapshot.feeds:
        spans = fed.table_of(snapshot.inputs.fed, report.use.key).spans
        found.append(
            {
                "source": report.source,
                "name": report.title,
                "until": iso(spans[-1].end_s, snapshot.zone) if spans else None,
                "problem": report.problem,
                "next_call": iso(report.next_call_s, snapshot.zone),
            }
        )
    return found


def warnings(snapshot: FleetSnapshot) -> list[str]:
    """An outage is no trouble for as long as earlier answers, or another feed's, reach far enough."""
    prices = fed.prices(snapshot.inputs.fed, snapshot.config.feeds, lambda table: table)
    is_lacking = prices.mean(snapshot.utc_s, snapshot.utc_s + FED_RUN_OUT_WARNING_S) is None
    return [
        f"The feed {report.title} gives nothing. {report.problem or 'It has published no prices for the next hours.'}"
        for report in snapshot.feeds
        if report.needs_a_person or (is_lacking and report.has_answered and not report.use.is_solar)
    ]
