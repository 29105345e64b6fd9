"""How much more than in mild weather a car uses on each day of a run."""

from datetime import date

from simulator.life.calendar import Calendar

_WINTER = (1.25, 1.4)


def use_by_day(calendar: Calendar, winter: bool) -> dict[date, float]:
    """Spells of a few days each. Outside the winter, one in four is as cold."""
    dice = calendar.dice("weather")
    factors: list[float] = []
    while len(factors) < len(calendar.days):
        cold = winter or dice.random() < 0.25
        factors += [dice.uniform(*_WINTER) if cold else dice.uniform(0.95, 1.15)] * dice.randint(2, 6)
    return dict(zip(calendar.days, factors, strict=False))
