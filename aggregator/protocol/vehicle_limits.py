"""Holds what a vehicle asks for and reports to what it was enrolled with.

Too much is cut down rather than refused, so that a slip in an enrolment only slows a charge. What cannot be turned down
far enough, such as a large contactor, is refused.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

from valleyfill.model.errors import FormatError
from valleyfill.model.needs import SHORT_KWH, Needs
from valleyfill.model.slots import DAY_S, HOUR_S, PowerSchedule, above, plus
from valleyfill.protocol.messages import Holdings, Request
from valleyfill.protocol.metering import Record

MAX_KW = 1000.0
MAX_KWH = 20_000.0
_VOLTS_MARGIN = 1.1  # "22 kW" is 23 at 240 V
_LOSS_MARGIN = 1.25  # needs are on the grid's side of the charging losses
_WORST_EFFICIENCY = 0.6  # the lowest that an agent learns, as of a cold car on 6 A
_LEAST_POWER_W = 6000  # 8 A on three phases: a least power up to this is granted whatever the enrolment
_BATTERIES_A_DAY = 3
_LEAST_RATE_SHARE = 0.2


@dataclass(frozen=True, slots=True)
class Enrolled:
    """A vehicle's entry in the roster. The defaults are for one never enrolled, and the field names are a format."""

    max_kw: float = 100.0
    capacity_kwh: float = 2000.0
    retired: bool = False

    def __post_init__(self) -> None:
        if not (1 <= self.max_kw <= MAX_KW and 1 <= self.capacity_kwh <= MAX_KWH and type(self.retired) is bool):
            raise ValueError("an enrolment is out of range")

    @property
    def most_w(self) -> int:
        return round(self.max_kw * 1000 * _VOLTS_MARGIN)

    @property
    def most_kwh(self) -> float:
        return self.capacity_kwh * _LOSS_MARGIN


Roster = Mapping[str, Enrolled]


def bounded_request(request: Request, enrolled: Enrolled, slot_s: int) -> Request:
    limits = request.limits
    failsafe_draw = request.failsafe_draw
    if limits.min_w > max(enrolled.most_w, _LEAST_POWER_W):
        raise FormatError(
            f"its least power, {limits.min_w / 1000:g} kW, is over the {enrolled.max_kw:g} kW that it is enrolled with"
        )
    most_w = max(enrolled.most_w, limits.min_w)
    if limits.max_w > most_w:
        limits = replace(limits, max_w=limits.round_down_w(most_w))
    if failsafe_draw.most_w > most_w:
        fixed_w = min(failsafe_draw.fixed_w, most_w)
        left_on_w = min(failsafe_draw.left_on_w, most_w)
        failsafe_draw = replace(failsafe_draw, fixed_w=fixed_w, left_on_w=left_on_w)
    firm = request.firm
    optional = request.optional
    wanted = plus(firm, optional)
    batteries = min(_BATTERIES_A_DAY, 0.5 + max(1, len(request.needs.stays)))
    if (total := _bounded(wanted, enrolled, most_w, slot_s, batteries)) != wanted:
        firm = {slot: min(watts, total[slot]) for slot, watts in firm.items() if slot in total}
        optional = above(total, firm)
    needs = _bounded_needs(request.needs, enrolled)
    if (
        limits is request.limits
        and failsafe_draw is request.failsafe_draw
        and needs is request.needs
        and total is wanted
    ):
        return request
    return replace(request, limits=limits, failsafe_draw=failsafe_draw, needs=needs, firm=firm, optional=optional)


def bounded_holdings(holdings: Holdings, enrolled: Enrolled) -> Holdings:
    """The bounds are wide, since offers add to what was asked for, and power that is not counted breaks the cap."""
    most_w = max(enrolled.most_w, _LEAST_POWER_W)
    power = _bounded(holdings.power, enrolled, most_w, holdings.slot_s, 2 * _BATTERIES_A_DAY)
    if power == holdings.power and holdings.failsafe.watts <= most_w:
        return holdings
    return replace(
        holdings, power=power, failsafe=replace(holdings.failsafe, watts=min(holdings.failsafe.watts, most_w))
    )


def bounded_record(record: Record, enrolled: Enrolled) -> Record:
    """A meter that was out of reach reports late, so one battery is allowed on top of what the time allows."""
    most_kwh = enrolled.most_w / 1000 * (record.end_s - record.start_s) / HOUR_S + enrolled.most_kwh
    return replace(record, kwh=min(record.kwh, most_kwh), max_w=min(record.max_w, enrolled.most_w))


def _bounded(power: PowerSchedule, enrolled: Enrolled, most_w: int, slot_s: int, batteries: float) -> PowerSchedule:
    """Power held to `most_w`, and to some batteries a day. An hour is allowed on top, since slots are booked whole."""
    first = min(power, default=0)
    daily_ws = (batteries * enrolled.most_kwh * 1000 + most_w) * HOUR_S
    if max(power.values(), default=0) <= most_w and sum(power.values()) * slot_s <= daily_ws:
        return power
    kept = {}
    used_ws = Counter[int]()
    for slot in sorted(power):
        day = (slot - first) * slot_s // DAY_S
        watts = min(power[slot], most_w)
        used_ws[day] += watts * slot_s
        if used_ws[day] <= daily_ws:
            kept[slot] = watts
    return kept


def _bounded_needs(needs: Needs, enrolled: Enrolled) -> Needs:
    """The aggregator makes offers and prices by these, so they are bounded as the bookings are."""
    if needs.capacity_kwh > enrolled.capacity_kwh / _WORST_EFFICIENCY + SHORT_KWH:
        share = enrolled.most_kwh / needs.capacity_kwh
        scaled = (
            replace(stay, **{f.name: getattr(stay, f.name) * share for f in fields(stay) if f.name.endswith("_kwh")})
            for stay in needs.stays
        )
        soc_kwh = min(needs.soc_kwh * share, enrolled.most_kwh)
        needs = replace(needs, soc_kwh=soc_kwh, capacity_kwh=enrolled.most_kwh, stays=tuple(scaled))
    most_kwh = _BATTERIES_A_DAY * enrolled.most_kwh
    if all(s.rate_share >= _LEAST_RATE_SHARE for s in needs.stays) and sum(s.use_kwh for s in needs.stays) <= most_kwh:
        return needs
    stays = []
    used_kwh = dict[float, float]()
    for stay in needs.stays:
        stays.append(replace(stay, rate_share=_LEAST_RATE_SHARE) if stay.rate_share < _LEAST_RATE_SHARE else stay)
        day = (stay.end_s - needs.at_s) // DAY_S
        used_kwh[day] = used_kwh.get(day, 0.0) + min(stay.use_kwh, needs.capacity_kwh)
        if used_kwh[day] > most_kwh:
            break
    return replace(needs, stays=tuple(stays))
