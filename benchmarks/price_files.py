"""How the time to read a price file grows with its size: a year of five-minute prices, then ten years."""

import csv
import io
import time
from datetime import UTC, datetime, timedelta

from valleyfill.tariffs.prices import Hints, read_price_file

YEAR_ROWS = 365 * 288


def export(rows: int) -> bytes:
    """Laid out like a market's: local times that mark ends, and the price beside other columns."""
    start = datetime(2015, 1, 1, tzinfo=UTC)
    times = (start + timedelta(minutes=5 * n) for n in range(1, rows + 1))
    lines = (
        f"TAS1,{at:%Y/%m/%d %H:%M:%S},{900 + n % 211},{n * 37 % 20011 / 100},TRADE\n" for n, at in enumerate(times)
    )
    return ("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n" + "".join(lines)).encode()


def main() -> None:
    seconds = []
    for years in (1, 10):
        data = export(years * YEAR_ROWS)
        began_s = time.process_time()
        table = read_price_file(data, "export", Hints(UTC, unit="AUD/MWh")).table
        seconds.append(time.process_time() - began_s)
        began_s = time.process_time()
        list(csv.reader(io.StringIO(data.decode())))
        ratio = seconds[-1] / (time.process_time() - began_s)
        size = f"{len(table.spans)} prices, {len(data) / 1e6:.0f} MB"
        print(f"{size}: {seconds[-1]:.1f} s, {ratio:.0f} times a bare csv.reader")
    print(f"Ten times the rows took {seconds[1] / seconds[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
