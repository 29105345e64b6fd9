"""The calendar months and the windows of the clock by which a peak is billed."""

from datetime import datetime, tzinfo

WINDOW_MINUTES = (5, 10, 15, 20, 30, 60)
USUAL_WINDOW_S = 900
MAX_PEAK_PRICE = 1e8  # of a kW, in the weakest of currencies


def month_at(utc_s: float, zone: tzinfo) -> str:
    return f"{datetime.fromtimestamp(utc_s, zone):%Y-%m}"


def month_end_s(utc_s: float, zone: tzinfo) -> float:
    local = datetime.fromtimestamp(utc_s, zone)
    return datetime(local.year + local.month // 12, local.month % 12 + 1, 1, tzinfo=zone).timestamp()


def window_start_s(utc_s: float, window_s: int, zone: tzinfo) -> int:
    """By the local clock, whose hours begin at half past in some zones."""
    offset = datetime.fromtimestamp(utc_s, zone).utcoffset()
    offset_s = int(offset.total_seconds()) if offset else 0
    return int((utc_s + offset_s) // window_s) * window_s - offset_s
