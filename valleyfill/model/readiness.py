"""Whether a car that is plugged in has charging left to do. The agent and the aggregator judge that alike."""

from valleyfill.model.needs import SHORT_KWH, Needs
from valleyfill.model.slots import PowerSchedule


def is_still_to_charge(needs: Needs, firm: PowerSchedule, slot_s: int) -> bool:
    """Whether it lacks energy for its next departure, or has firm power booked for a later slot before then."""
    if not needs.stays:
        return False
    stay = needs.stays[0]
    if needs.soc_kwh < min(max(stay.need_kwh, stay.at_once_kwh), needs.capacity_kwh) - SHORT_KWH:
        return True
    return any(needs.at_s < slot * slot_s < stay.end_s for slot in firm)
