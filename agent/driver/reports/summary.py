"""A status or a plan in words, for the terminal and the page."""

from datetime import datetime

from valleyfill.runtime.command_socket import Json

_SOURCES = {
    "driver": "as typed",
    "reader": "from the car",
    "estimate": "estimated",
    "car": "the car ended its charge",
    "unknown": "or more",
    "assumed": "assumed",
}


def when(time: str) -> str:
    return f"{datetime.fromisoformat(time):%a %d %b %H:%M}"


def facts(report: Json) -> list[tuple[str, str]]:
    age_s = report.get("level_age_s")
    spells = runs(report, by_price=False)
    age = ""
    if age_s is not None:
        age = f"; last given {f'{age_s / 60:.0f} min' if age_s < 7200 else f'{age_s / 3600:.0f} h'} ago"
    low = report.get("level_low_percent", report["level_percent"])
    if low < report["level_percent"] - 0.5:
        age = f"; at least {low:.0f}%{age}"
    rows = [("Level", f"{report['level_percent']:g}% ({_SOURCES.get(report['level_source'], 'estimated')}{age})")]
    if report.get("tank_percent") is not None:
        rows.append(("Tank", f"about {report['tank_percent']:.0f}%"))
    if report["next_departure"]:
        rows.append(("Departure", when(report["next_departure"])))
    if report.get("expects"):
        rows.append(("Habits", report["expects"]))
    if spells:
        rows.append(("Charging", _periods(spells)))
        cost = f"{sum(run['kwh'] for run in spells):.2f} kWh"
        if report["cost"] is not None:
            than = "less" if report["saving"] > -0.005 else "more"
            cost += f" for {report['cost']:.2f}, which is {abs(report['saving']):.2f} {than} than charging on arrival"
        rows.append(("In all", cost))
    else:
        rows.append(("Charging", "none is planned"))
    if report.get("guest"):
        whose = "the charging shown is the guest's, and " if spells else ""
        rows.append(("Guest", f"{whose}nothing is booked for your own car until the guest has left"))
    if report.get("preheat"):
        rows.append(("Preheat", f"power is on offer {_periods(report['preheat'])}"))
    if report.get("fuel_l"):
        rows.append(("Fuel", f"{report['fuel_l']:.1f} l for the planned trips"))
    return rows


def _periods(periods: list[Json]) -> str:
    more = f", and {len(periods) - 1} more time{'s' if len(periods) > 2 else ''}" if periods[1:] else ""
    return f"{when(periods[0]['start'])} to {periods[0]['end'][11:16]}{more}"


def runs(plan: Json, by_price: bool) -> list[Json]:
    """Slots that follow each other, joined."""
    must_match = ("price", "estimated") if by_price else ()
    joined: list[Json] = []
    for slot in plan["slots"]:
        last = joined[-1] if joined else {}
        if last.get("end") == slot["start"] and all(last[key] == slot[key] for key in must_match):
            last.update(end=slot["end"], kwh=last["kwh"] + slot["kwh"])
        else:
            joined.append(dict(slot))
    return joined


def heights(plan: Json) -> list[tuple[float, float]]:
    """Each hour's price and energy, from 0 to 1."""
    prices = [hour["price"] for hour in plan["hours"] if hour["price"] is not None]
    lowest = min([0.0, *prices])
    most_kwh = max(hour["kwh"] for hour in plan["hours"]) or 1.0
    spread = max(prices, default=0.0) - lowest or 1.0
    return [(0.0 if h["price"] is None else (h["price"] - lowest) / spread, h["kwh"] / most_kwh) for h in plan["hours"]]


def price_range(plan: Json) -> str:
    prices = [hour["price"] for hour in plan["hours"] if hour["price"] is not None]
    return f"{min(prices):.4g} to {max(prices):.4g}" if prices else "not known"
