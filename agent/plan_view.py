"""A plan as `valleyfill plan` reports it, live or offline."""

from collections.abc import Sequence
from dataclasses import dataclass

from agent.decisions.settings import Settings
from valleyfill.model.needs import SHORT_KWH, Needs, shortfalls_kwh
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tariff import Tariff
from valleyfill.model.text import iso, spoken
from valleyfill.runtime.control import Json

NO_TRIPS = "The schedule has no trips, so the car charges to 80% by 07:00 each day."


@dataclass(frozen=True, slots=True, order=True)
class Charge:
    """Charging in one slot of one stay."""

    start_s: float
    end_s: float
    stay: int
    slot: int
    kwh: float


def plan_json(
    settings: Settings, needs: Needs, max_w: int, charges: Sequence[Charge], tariff: Tariff | None, first: int
) -> Json:
    """`tariff` starts at slot `first`."""
    slots, cost = [], 0.0
    for charge in sorted(charges):
        price = tariff.prices[charge.slot - first] if tariff else None
        cost += (price or 0.0) * charge.kwh
        slots.append(
            {
                "start": iso(charge.start_s, settings.zone),
                "end": iso(max(charge.end_s, charge.start_s + 1), settings.zone),
                "kw": round(charge.kwh * HOUR_S / (charge.end_s - charge.start_s), 4),
                "kwh": round(charge.kwh, 6),
                "price": price,
                "estimated": tariff is None or tariff.estimated[charge.slot - first],
            }
        )
    gains = [sum(charge.kwh for charge in charges if charge.stay == index) for index in range(len(needs.stays))]
    shortfalls = [kwh if kwh > SHORT_KWH else 0.0 for kwh in shortfalls_kwh(needs, gains)]
    warnings = [_short(settings, needs, max_w, index, kwh, gains[index]) for index, kwh in enumerate(shortfalls) if kwh]
    if any(slot["estimated"] for slot in slots):
        warnings.append("Some of this charging is at times with no known price, so its cost is an estimate.")
    return {
        "timezone": str(settings.zone),
        "slots": slots,
        "cost": round(cost, 6) if tariff else None,
        "shortfall_kwh": round(sum(shortfalls), 4),
        "warnings": warnings,
    }


def _short(settings: Settings, needs: Needs, max_w: int, index: int, kwh: float, gain_kwh: float) -> str:
    stay = needs.stays[index]
    hours = (stay.end_s - needs.start_s(stay)) / HOUR_S
    if stay.need_kwh - needs.capacity_kwh > kwh - SHORT_KWH:
        remedy = "The trip and the reserve take more than the battery holds: charge on the way."
    elif hours == 0:
        remedy = "Plug the car in."
    elif gain_kwh < 0.95 * hours * max_w / 1000 * stay.rate_share:
        remedy = "It has not been granted enough power: ask the fleet's operator, or charge on the way."
    else:
        minutes = kwh * 1000 / (max_w * stay.rate_share) * 60
        remedy = f"That takes {minutes:.0f} minutes more: plug in earlier, leave later, or charge on the way."
    percent = 100 * (stay.need_kwh - kwh) / needs.capacity_kwh
    return f"At {spoken(stay.end_s, settings.zone)} the car will have {percent:.0f}%, {kwh:.1f} kWh short. {remedy}"
