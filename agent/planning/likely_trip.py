"""What a car would lack for its driver's usual trip, where none is written before it."""

from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs
from valleyfill.model.planner import Room

_WORTH_KWH = 0.5


def likely_lacking_kwh(
    wanted_kwh: float, leave_s: float | None, needs: Needs, limits: Limits, slot_s: int, room: Room
) -> float:
    """`wanted_kwh` is what it lacks now, and `room` all that it could have before it is likely to leave."""
    stay = needs.current_stay
    if stay is None or leave_s is None or not needs.at_s < leave_s < stay.end_s:
        return 0.0
    slots = range(int(needs.at_s // slot_s), int(leave_s // slot_s))
    could_kwh = sum(limits.round_down_w(room(slot)) / 1000 * needs.hours(stay, slot, slot_s) for slot in slots)
    return wanted_kwh - could_kwh if wanted_kwh - could_kwh > _WORTH_KWH else 0.0
