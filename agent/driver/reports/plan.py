"""A plan as `valleyfill plan` reports it, live or offline."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from datetime import tzinfo

from valleyfill.model.battery import Battery
from valleyfill.model.limits import Limits
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs, gains_kwh, lowered_to, shortfalls_kwh
from valleyfill.model.slots import HOUR_S
from valleyfill.model.tariff import Tariff
from valleyfill.model.trips import Schedule, default_trip
from valleyfill.parsing.text import iso, spoken
from valleyfill.runtime.command_socket import Json

NOT_GRANTED = "It has not been granted enough power: ask the fleet's operator, or charge on the way."
LENT = "A guest's car has the charger: plug your own in sooner, or charge on the way."
_CHART_H = (24, 72)  # to the next departure, within these
_WORTH_ASKING_KWH = 0.25


@dataclass(frozen=True, slots=True, order=True)
class Charge:
    """Charging in one slot of one stay."""

    start_s: float
    end_s: float
    stay: int
    slot: int
    kwh: float


@dataclass(frozen=True, slots=True)
class Plan:
    """The planned charges, and all that is needed to say what they cost and where they fall short."""

    zone: tzinfo
    battery: Battery
    needs: Needs
    limits: Limits
    slot_s: int
    end_s: float  # of the horizon
    tariff: Tariff | None  # from the current slot
    charges: Sequence[Charge]
    cause: str = NOT_GRANTED  # of a shortfall that more power would put right
    hindered: bool = False  # the cause is at the car or the charger, and so comes before any other
    awaits_turn: bool = False  # the fleet has set aside what the stay under way lacks, but cannot book it yet
    paused: bool = False  # so the cause holds for every stay
    lent_until_s: float = 0.0  # a guest has the charger until then
    to_book_kwh: Sequence[float] = ()  # what each stay could still be given after that
    preheats: Sequence[tuple[float, float]] = ()  # from when and until when power is on offer to warm the car

    @property
    def first(self) -> int:
        return int(self.needs.at_s // self.slot_s)

    def lacking_kwh(self) -> list[float]:
        """What is missing at each departure. For a hybrid, it is the part of the trip that runs on fuel."""
        needs = self.needs
        gains = [sum(c.kwh for c in self.charges if c.stay == index) for index in range(len(needs.stays))]
        gains = list(self.to_book_kwh) or gains
        if self.battery.fuel:
            needs = lowered_to(needs, [stay.use_kwh for stay in needs.stays])
        return [kwh if kwh > SHORT_KWH else 0.0 for kwh in shortfalls_kwh(needs, gains)]

    def shortfalls(self) -> dict[float, str]:
        """What to tell the driver, by departure."""
        lacking = self.lacking_kwh()
        needs = self.needs
        if self.battery.fuel or not any(lacking):
            return {}
        all_power = dict.fromkeys(range(self.first, int(self.end_s // self.slot_s) + 1), self.limits.max_w)
        at_best = shortfalls_kwh(needs, gains_kwh(needs, self.limits, all_power, self.slot_s))
        if self.awaits_turn and at_best[0] <= SHORT_KWH < lacking[0]:
            return {}  # later stays can be booked once it has its turn
        return {
            stay.due_s or stay.end_s: self._short(index, lacking[index], at_best[index])
            for index, stay in enumerate(needs.stays)
            if lacking[index]
        }

    def as_json(self) -> Json:
        tariff = self.tariff
        slots = []
        cost = 0.0
        for charge in sorted(self.charges):
            price = tariff.prices[charge.slot - self.first] if tariff else None
            cost += (price or 0.0) * charge.kwh
            slots.append(
                {
                    "start": iso(charge.start_s, self.zone),
                    "end": iso(max(charge.end_s, charge.start_s + 1), self.zone),
                    "kw": round(charge.kwh * HOUR_S / (charge.end_s - charge.start_s), 4),
                    "kwh": round(charge.kwh, 6),
                    "price": price,
                    "estimated": tariff is None or tariff.estimated[charge.slot - self.first],
                }
            )
        lacking_kwh = sum(self.lacking_kwh())
        fuel = {"fuel_l": round(self.battery.fuel_l(lacking_kwh * self.battery.efficiency), 3)}
        return {
            "timezone": str(self.zone),
            "slots": slots,
            "cost": round(cost, 6) if tariff else None,
            "saving": round(self._cost_on_arrival(tariff) - cost, 6) + 0.0 if tariff else None,
            "shortfall_kwh": 0.0 if self.battery.fuel else round(lacking_kwh, 4),
            **(fuel if self.battery.fuel else {}),
            "preheat": [{"start": iso(a, self.zone), "end": iso(b, self.zone)} for a, b in self.preheats],
            "hours": self._hours(),
            "warnings": [*self.shortfalls().values(), *self.price_notes()],
        }

    def price_notes(self) -> list[str]:
        tariff = self.tariff
        if any(tariff is None or tariff.estimated[charge.slot - self.first] for charge in self.charges):
            return ["Some of this charging is at times with no known price, so its cost is an estimate."]
        return []

    def offers(self, index: int, tariff: Tariff) -> list[tuple[float, float]]:
        """The price, and the energy at full power, of each slot of a stay."""
        needs = self.needs
        stay = self.needs.stays[index]
        return [
            (tariff.prices[slot - self.first], self.limits.max_w / 1000 * needs.hours(stay, slot, self.slot_s))
            for slot in needs.slots(stay, self.slot_s, self.first + len(tariff.prices))
        ]

    def _cost_on_arrival(self, tariff: Tariff) -> float:
        """What the same energy would cost if it were taken as soon as the car is there and has space for it."""
        left_kwh = sum(charge.kwh for charge in self.charges)
        soc_kwh = self.needs.soc_kwh
        cost = 0.0
        for index, stay in enumerate(self.needs.stays):
            paid, kwh = bought(self.offers(index, tariff), min(left_kwh, self.needs.capacity_kwh - soc_kwh))
            cost += paid
            left_kwh -= kwh
            soc_kwh = max(0.0, soc_kwh + kwh - stay.use_kwh)
        return cost

    def _hours(self) -> list[Json]:
        """The price and the planned energy of each hour, for the chart."""
        needs = self.needs
        tariff = self.tariff
        step = max(1, HOUR_S // self.slot_s)
        leave_s = next((stay.end_s for stay in needs.stays if stay.end_s < OPEN_END_S), needs.at_s)
        count = min(_CHART_H[1], max(_CHART_H[0], int((leave_s - needs.at_s) // HOUR_S) + 2))
        planned: dict[int, float] = defaultdict(float)
        for charge in self.charges:
            planned[charge.slot // step] += charge.kwh
        hours = []
        for hour in range(self.first // step, self.first // step + count):
            prices = tariff.prices[max(0, hour * step - self.first) : (hour + 1) * step - self.first] if tariff else ()
            price = round(sum(prices) / len(prices), 6) if prices else None
            start = iso(hour * step * self.slot_s, self.zone)
            hours.append({"start": start, "price": price, "kwh": round(planned[hour], 3)})
        return hours

    def _short(self, index: int, kwh: float, at_best_kwh: float) -> str:
        """The warning for a stay that ends `kwh` short, and would end `at_best_kwh` short with all the power."""
        needs = self.needs
        stay = self.needs.stays[index]
        beyond_kwh = max(0.0, stay.need_kwh - needs.capacity_kwh)
        minutes = max(1, round((kwh - beyond_kwh) * 1000 / (self.limits.max_w * stay.rate_share) * 60))
        more = f"{'Filling it' if beyond_kwh else 'That'} takes {minutes} minute{'s' if minutes > 1 else ''} more"
        gets_nothing = not any(charge.stay == index for charge in self.charges)
        if beyond_kwh > kwh - SHORT_KWH:
            remedy = ""
        elif self.paused or (self.hindered and index == 0):
            remedy = self.cause
        elif needs.start_s(stay) <= self.lent_until_s:
            remedy = LENT
        elif stay.due_s:
            remedy = self.cause if gets_nothing else f"{more}: leave later, or charge on the way."
        elif kwh - at_best_kwh > min(_WORTH_ASKING_KWH, kwh / 2):
            remedy = self.cause
        elif needs.start_s(stay) == stay.end_s:
            remedy = "There is no charger before this trip." if index else "Plug the car in."
        else:
            plugged = needs.start_s(stay) <= needs.at_s
            remedy = f"{more}: {'' if plugged else 'plug in earlier, '}leave later, or charge on the way."
        if beyond_kwh > SHORT_KWH or not remedy:
            remedy = f"The trip and the reserve take more than the battery holds: charge on the way. {remedy}".strip()
        percent = 100 * (stay.need_kwh - kwh) / needs.capacity_kwh
        when = spoken(stay.due_s or stay.end_s, self.zone)
        lead = f"The car is due to leave ({when}) and has" if stay.due_s else f"At {when} the car will have"
        return f"{lead} {percent:.0f}%, {amount(kwh)} short. {remedy}"


def preheat_periods(needs: Needs, slot_s: int, end_s: float, booked: Container[int]) -> list[tuple[float, float]]:
    """The booked part of the minutes before each departure in which the car may warm itself."""
    periods: list[tuple[float, float]] = []
    for stay in needs.stays:
        from_s = max(needs.start_s(stay), stay.end_s - stay.preheat_s)
        for slot in needs.slots(stay, slot_s, int(end_s // slot_s)) if stay.preheat_s else ():
            start_s = max(from_s, slot * slot_s)
            stop_s = min(stay.end_s, (slot + 1) * slot_s)
            if start_s < stop_s and slot in booked:
                if periods and periods[-1][1] == start_s:
                    start_s = periods.pop()[0]
                periods.append((start_s, stop_s))
    return periods


def default_target(schedule: Schedule) -> str:
    return f"{default_trip(schedule).charge_to:.0%} by 07:00 each day"


def no_trips(schedule: Schedule) -> str:
    return f"The schedule has no trips to come, so the car charges to {default_target(schedule)}."


def amount(kwh: float) -> str:
    return f"{kwh:.{1 if kwh >= 0.1 else 2}f} kWh"


def bought(offers: Sequence[tuple[float, float]], wanted_kwh: float) -> tuple[float, float]:
    """The cost and the energy, when offers are taken in order."""
    cost = 0.0
    kwh = 0.0
    for price, most_kwh in offers:
        taken_kwh = max(0.0, min(most_kwh, wanted_kwh - kwh))
        cost += price * taken_kwh
        kwh += taken_kwh
    return cost, kwh
