"""What comes from outside the site: each day's prices on the day before, and dips of the cap to zero."""

import json
import math
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

from simulator.life.broker import MemoryBroker
from simulator.life.calendar import Calendar
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Publish, Received

_PUBLISHED_H = 13
_DIPS_A_DAY = 0.2


class Dip(NamedTuple):
    """A time in which the cap is zero."""

    start_s: float
    end_s: float


class Market:
    """Pushes prices and caps as an operator's script would."""

    def __init__(self, calendar: Calendar, broker: MemoryBroker, on_dip_pushed: Callable[[Dip], None]) -> None:
        self._calendar = calendar
        self._broker = broker
        self._on_dip_pushed = on_dip_pushed
        self.dips: list[Dip] = []
        broker.subscribe(topics.OPERATOR_RESULT, _require_success)
        self._push_prices(calendar.days[0])
        for day in calendar.days:
            calendar.at(calendar.local_s(day, _PUBLISHED_H), partial(self._push_prices, day + timedelta(1)))
            dice = calendar.dice("dip", day)
            if dice.random() < _DIPS_A_DAY and day != calendar.days[0]:
                start_s = calendar.local_s(day, dice.choice((3, 8, 17, 17, 18.5)))
                dip = Dip(start_s, start_s + dice.choice((0.25, 1, 2, 2)) * HOUR_S)
                self.dips.append(dip)
                calendar.at(start_s - dice.choice((HOUR_S / 2, DAY_S, 4 * DAY_S)), partial(self._push_dip, dip))

    def _push_prices(self, day: date) -> None:
        """Dear in the morning and the evening. On some days the sun makes noon cheapest, or a calm night is dear."""
        calendar = self._calendar
        dice = calendar.dice("prices", day)
        base = dice.uniform(0.08, 0.2)
        sun = dice.choice((0.0, 0.05, 0.2))
        rows = ["start,end,price (EUR/kWh)"]
        for start_s in range(int(calendar.local_s(day, 0)), int(calendar.local_s(day, 24)), HOUR_S):
            hour = calendar.hour(start_s)
            shape = 0.08 * _hump(hour, 8) + 0.14 * _hump(hour, 19) - sun * _hump(hour, 13) - 0.04 * _hump(hour, 3.5)
            rows.append(f"{self._period(start_s, start_s + HOUR_S)},{base + shape + dice.uniform(0, 0.02):.4f}")
        self._broker.publish(Publish(topics.OPERATOR_PRICES, "\n".join(rows).encode()))

    def _push_dip(self, dip: Dip) -> None:
        self._broker.publish(Publish(topics.OPERATOR_CAP, f"start,end,kw\n{self._period(*dip)},0".encode()))
        self._on_dip_pushed(dip)

    def _period(self, start_s: float, end_s: float) -> str:
        return f"{self._calendar.local(start_s).isoformat()},{self._calendar.local(end_s).isoformat()}"


def _hump(hour: float, peak_h: float) -> float:
    return math.exp(-(((hour - peak_h) / 2.5) ** 2))


def _require_success(message: Received) -> None:
    result = json.loads(message.payload)
    if not result["ok"]:
        raise ValueError(f"a push was refused: {result['message']}")
