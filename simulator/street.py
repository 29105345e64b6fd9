"""A generated street: homes that plug in one evening, the weeks before it, a tariff and a tight cap."""

from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np

_NOON = datetime(2027, 1, 12, 12, tzinfo=timezone(timedelta(hours=1)))
_HISTORY_DAYS = 14
_MAX_KW = 7.36  # 32 A on one phase
_MIN_KW = 1.38  # 6 A
_CAP_KW_PER_HOME = 1.5
_HOURLY_PRICES = (  # from noon
    *(0.27, 0.26, 0.27, 0.29, 0.34, 0.41, 0.44, 0.42, 0.37, 0.32, 0.28, 0.25),
    *(0.22, 0.20, 0.18, 0.18, 0.19, 0.23, 0.30, 0.37, 0.38, 0.34, 0.30, 0.28),
)


def price_at(local_hour: int) -> float:
    return _HOURLY_PRICES[(local_hour - 12) % 24]


def write_street(folder: Path, homes: int = 20, seed: int = 0) -> None:
    random = np.random.default_rng(seed)

    def at(day: int, hours: float) -> str:
        return (_NOON + timedelta(days=day, hours=round(hours * 4) / 4)).isoformat(timespec="minutes")

    def sessions(days: range) -> str:
        lines = ["vehicle,arrive,depart,kwh,max_kw,min_kw"]
        for day in days:
            for home in range(1, homes + 1):
                arrive_h, depart_h = np.clip(random.normal((6.5, 19.0), (1.5, 0.8)), (3, 17), (11, 21))
                kwh = np.clip(random.gamma(3, 4), 2, 40)
                lines.append(f"home-{home:02},{at(day, arrive_h)},{at(day, depart_h)},{kwh:.2f},{_MAX_KW},{_MIN_KW}")
        return "\n".join(lines) + "\n"

    quarters = [(at(0, quarter / 4), _HOURLY_PRICES[quarter // 4 % 24]) for quarter in range(2 * 96)]
    files = {
        "sessions.csv": sessions(range(1)),
        "history.csv": sessions(range(-_HISTORY_DAYS, 0)),
        "prices.csv": "time,price\n" + "".join(f"{time},{price}\n" for time, price in quarters),
        "cap.csv": "time,kw\n" + "".join(f"{time},{homes * _CAP_KW_PER_HOME:g}\n" for time, _ in quarters),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_text(content, encoding="utf-8")
