"""Whether a car that is plugged in has charging left to do. The agent and the aggregator judge that alike."""

from valleyfill.model.needs import SHORT_KWH, Needs
from valleyfill.model.slots import HOUR_S, PowerSchedule

TIME_TO_ACT_S = 1.5 * HOUR_S
"""A warning that may turn out to be needless is held back no later than this before it would be too late."""


def is_still_to_charge(needs: Needs, firm: PowerSchedule, slot_s: int, resting_until_s: float = 0.0) -> bool:
    """Whether it lacks energy for its next departure, or has firm power booked for a later slot before then.

    A stay that starts later, other than after a rest, follows a trip that is due. The car may be gone at any moment.
    """
    if not needs.stays or needs.stays[0].start_s > max(needs.at_s, resting_until_s):
        return False
    stay = needs.stays[0]
    if needs.soc_kwh < min(max(stay.need_kwh, stay.at_once_kwh), needs.capacity_kwh) - SHORT_KWH:
        return True
    return any(needs.at_s < slot * slot_s < stay.end_s for slot in firm)
