"""What a guest's car needs. Nothing is known of its battery, so it goes by the meter alone."""

import math

from agent.state import Guest
from valleyfill.model.limits import Limits
from valleyfill.model.needs import SHORT_KWH, Needs, Stay
from valleyfill.model.slots import HOUR_S

_AT_ONCE_RATE = 0.5  # a charge with no end time is given the time that it needs at this share of the charger's rate


def guest_needs(
    guest: Guest, metered_kwh: float, usual_kwh: float, limits: Limits, from_s: float, utc_s: float
) -> Needs:
    """With an amount and a time it charges in the cheapest slots, and otherwise at once.

    With no amount it takes optional power, `usual_kwh` at a time, for as long as the car draws.
    """
    taken_kwh = max(0.0, metered_kwh - guest.from_kwh)
    wanted_kwh = guest.kwh or usual_kwh
    soc_kwh = min(taken_kwh, wanted_kwh) if guest.kwh else taken_kwh % wanted_kwh
    timely = guest.until_s > utc_s
    done = wanted_kwh - soc_kwh <= SHORT_KWH if guest.kwh else 0 < guest.until_s <= utc_s
    if done:
        return Needs(utc_s, soc_kwh, wanted_kwh)
    takes_s = (wanted_kwh - soc_kwh) * 1000 / (limits.max_w * _AT_ONCE_RATE) * HOUR_S
    end_s = guest.until_s if timely else math.ceil((from_s + takes_s) / HOUR_S) * HOUR_S
    stay = Stay(
        min(from_s, end_s), end_s, guest.kwh, wish_kwh=wanted_kwh - guest.kwh, urgent=not (guest.kwh and timely)
    )
    return Needs(utc_s, soc_kwh, wanted_kwh, (stay,))
