"""Made-up commuters who have just come home, and the tariff that they charge on."""

import random
from dataclasses import dataclass
from datetime import UTC

from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.parsing.text import iso

CAP_W_EACH = 3000
TARIFF_HOURS = 7 * 24
_NIGHTS = 5
_CHARGERS = (Limits(1380, 3680, 230, 10, 10), Limits(1380, 7360, 230, 10, 10), Limits(4140, 11_040, 690, 10, 10))
_CHEAPEST = 0.12


@dataclass(frozen=True, slots=True, eq=False)
class Driver:
    """One commuter's needs and charger."""

    needs: Needs
    limits: Limits
    jitter: float


def commuter(number: int, start_s: float) -> Driver:
    """A driver who stays 10 to 14 hours on each of five nights, and uses 4 to 16 kWh a day."""
    draw = random.Random(number)
    use_kwh = round(draw.uniform(4, 16), 1)
    reserve_kwh = 8.0
    leave_s = start_s + draw.randrange(40, 57) * 900
    home_s = start_s + draw.randrange(-8, 9) * 900
    stays = tuple(
        Stay(home_s + night * DAY_S if night else start_s, leave_s + night * DAY_S, use_kwh + reserve_kwh, use_kwh)
        for night in range(_NIGHTS)
    )
    return Driver(
        Needs(start_s, reserve_kwh, draw.choice((40.0, 60.0, 80.0)), stays), draw.choice(_CHARGERS), draw.random()
    )


def hourly_prices(cheapest_h: int, dearest: float) -> list[float]:
    """A week of prices. Each day has one valley, `cheapest_h` hours after the evening's start."""
    away_h = (min((hour - cheapest_h) % 24, (cheapest_h - hour) % 24) for hour in range(TARIFF_HOURS))
    return [round(_CHEAPEST + (dearest - _CHEAPEST) * min(hours, 6) / 6, 4) for hours in away_h]


def price_file(start_s: float, prices: list[float]) -> bytes:
    rows = (f"{iso((start_s // HOUR_S + hour) * HOUR_S, UTC)},{price}\n" for hour, price in enumerate(prices))
    return f"time,price\n{''.join(rows)}".encode()
