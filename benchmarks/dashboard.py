"""What the dashboard costs in a large fleet, a tenth of it short."""

import json
import time
from collections.abc import Iterator
from datetime import UTC

from aggregator.core import Fleet
from aggregator.dashboard.view import View
from aggregator.ledger.account import Entry
from aggregator.operator.caps_and_prices import Configured
from aggregator.pricing.forecast import Forecast
from aggregator.stored import Stored
from benchmarks.figure import Figure
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import DAY_S, Booking, Grid, Now

NOW = Now(1_800_000_000, 0)


def fleet_of(count: int) -> Fleet:
    first = Grid().slot_at(NOW.utc_s)
    entries = []
    for n in range(count):
        stays = tuple(
            Stay(NOW.utc_s + day * DAY_S, NOW.utc_s + (day + 0.5) * DAY_S + n % 8 * 900, 10, 10) for day in range(5)
        )
        power = {first + day * 96 + n % 30 + slot: 7000 for day in range(5) for slot in range(6 if n % 10 else 3)}
        entries.append(
            Entry(
                f"van-{n}",
                "a",
                needs=Needs(NOW.utc_s, 0, 50, stays),
                limits=Limits(1380, 7000),
                grant=Booking(power),
                held=power,
            )
        )
    return Fleet(
        grid=Grid(),
        zone=UTC,
        config=Configured(cap_kw=7 * count),
        forecast=Forecast([], UTC),
        stored=Stored(1, entries=tuple(entries)),
        now=NOW,
    )


def refresh_ms(count: int) -> tuple[float, float]:
    """On the daemon's thread, and off it."""
    fleet = fleet_of(count)
    start_s = time.process_time()
    snapshot = fleet.snapshot()
    taken_s = time.process_time()
    json.dumps(View(snapshot).page("", 0))
    return (taken_s - start_s) * 1000, (time.process_time() - taken_s) * 1000


def figures() -> Iterator[Figure]:
    small = refresh_ms(10_000)
    large = refresh_ms(100_000)
    for where, small_ms, large_ms in zip(("on", "off"), small, large, strict=True):
        name = f"A dashboard's refresh at 100,000, {where} the daemon's thread"
        yield Figure(name, f"{large_ms:.0f} ms", f"{small_ms:.0f} ms at 10,000", large_ms / small_ms)
