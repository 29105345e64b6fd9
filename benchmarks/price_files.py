"""How the time to read a price file grows with its size: a year of five-minute prices, then ten years."""

import csv
import io
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from benchmarks.figure import Figure
from valleyfill.parsing.prices.price_file import Hints, read_price_file

YEAR_ROWS = 365 * 288


def export(rows: int) -> bytes:
    """Laid out like a market's: local times that mark ends, and the price beside other columns."""
    start = datetime(2015, 1, 1, tzinfo=UTC)
    times = (start + timedelta(minutes=5 * n) for n in range(1, rows + 1))
    lines = (
        f"TAS1,{at:%Y/%m/%d %H:%M:%S},{900 + n % 211},{n * 37 % 20011 / 100},TRADE\n" for n, at in enumerate(times)
    )
    return ("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n" + "".join(lines)).encode()


def figures() -> Iterator[Figure]:
    seconds = []
    for years, label in ((1, "a year"), (10, "ten years")):
        data = export(years * YEAR_ROWS)
        began_s = time.process_time()
        table = read_price_file(data, "export", Hints(UTC, unit="AUD/MWh")).table
        read_s = time.process_time() - began_s
        assert len(table.spans) == years * YEAR_ROWS
        began_s = time.process_time()
        list(csv.reader(io.StringIO(data.decode())))
        bare_s = time.process_time() - began_s
        seconds.append(read_s)
        name = f"Read {label} of five-minute prices, {len(data) / 1e6:.0f} MB"
        yield Figure(name, f"{read_s:.1f} s", f"{bare_s:.2f} s in a bare csv.reader", read_s / bare_s)
    year_s = seconds[0]
    each_s = seconds[1] / 10
    yield Figure("Time for each of those ten years", f"{each_s:.1f} s", f"{year_s:.1f} s for one", each_s / year_s)
