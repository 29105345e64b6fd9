"""What the operator is told of each vehicle: whether it will be short, and whether its agent is missed."""

import functools
import itertools
from dataclasses import replace

from aggregator.snapshot import FleetSnapshot, VehicleSnapshot
from valleyfill.model.limits import Limits
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, Needs, as_written, first_short_s, gains_kwh, shortfalls_kwh
from valleyfill.model.readiness import TIME_TO_ACT_S
from valleyfill.model.slots import HOUR_S
from valleyfill.parsing.text import iso, spoken
from valleyfill.protocol.messages import Mounted, Quirk, Status
from valleyfill.runtime.command_socket import Json

_TOLD_KWH = 0.1  # an agent need not report a smaller change of its shortfall
_DRIFT_KWH = 0.3  # nor tell the ledger of a smaller change of its needs
_departure = functools.lru_cache(maxsize=4096)(iso)


class VehicleRows:
    """Makes the vehicles' rows of one snapshot."""

    def __init__(self, snapshot: FleetSnapshot) -> None:
        self._snapshot = snapshot
        self._first = snapshot.grid.slot_at(snapshot.utc_s)
        self._offered_w: dict[tuple[int, int], list[int]] = {}  # by least and most power, summed from the first slot

    def row(self, car: VehicleSnapshot) -> Json | None:
        """None for an earlier installation that holds nothing any more."""
        snapshot = self._snapshot
        replaced = car.heard is not None and car.heard.installation != car.installation
        if replaced and not car.held_failsafes and not any(slot >= self._first for slot in car.held):
            return None
        online = car.reachable and car.silence is None
        live = car.heard if online and not replaced else None
        booked_w = max([car.held.get(self._first, 0), *(failsafe.at(self._first) for failsafe in car.held_failsafes)])
        short_kwh = self._shortfall_kwh(car, live)
        silent = not replaced and self._is_missed(car)
        troubles = [f"{short_kwh:.1f} kWh short{self._first_short(car, live)}"] if short_kwh else []
        if short_kwh and not car.served and car.full_circuit in snapshot.config.wiring.circuits:
            troubles.append(f"circuit {car.full_circuit} is full")
        other = self._silence(car) if silent else self._other_trouble(car, live, booked_w, replaced)
        leave_s = next(
            (s.due_s or s.end_s for s in as_written(car.needs).stays if s.end_s > snapshot.utc_s), OPEN_END_S
        )
        return {
            "vehicle": car.vehicle,
            "online": online,
            "silent": silent,
            "state": live.state if live else "replaced" if replaced else "unknown",
            "trouble": "; ".join(filter(None, [*troubles, other])),
            "only_short": bool(short_kwh and not other),
            "awaits_turn": bool(live and car.turn_comes and not (car.served or short_kwh)),
            "guest": bool(live and live.guest),
            "booked_kw": booked_w / 1000,
            "floor_kw": max(failsafe.watts for failsafe in (car.failsafe, *car.held_failsafes)) / 1000,
            "estimated": bool(live and live.estimated),
            "power_kw": live.power_w / 1000 if live else None,
            "next_departure": _departure(leave_s, snapshot.zone) if leave_s < OPEN_END_S else None,
            "shortfall_kwh": round(short_kwh, 2),
        }

    def _is_missed(self, car: VehicleSnapshot) -> bool:
        """Whether its agent is silent where it should be heard. One on a vehicle is silent whenever that is out."""
        silence = car.silence
        if silence is None:
            return False
        if car.last_word.mounted == Mounted.AT_CHARGER or _was_to_charge(car):
            return True
        if silence.booked_from_s is not None and silence.booked_from_s <= self._snapshot.utc_s:
            return True
        return self._is_overdue_back(silence.needs, car.limits)

    def _is_overdue_back(self, needs: Needs, limits: Limits) -> bool:
        """Whether a silent car has left it too late to come back and charge for the departure that it last lacked."""
        if needs.fuel_price is not None:
            return False
        lacking = zip(needs.stays, shortfalls_kwh(needs, [0.0] * len(needs.stays)), strict=True)
        stay, kwh = next(((stay, kwh) for stay, kwh in lacking if kwh > _TOLD_KWH), (None, 0.0))
        if stay is None or stay.start_s < stay.end_s:
            return False  # it is expected, and missed once its booking begins
        return kwh > stay.rate_share * self._could_get_kwh(limits, stay.end_s)

    def _silence(self, car: VehicleSnapshot) -> str:
        assert car.silence
        since = f"silent since {spoken(car.silence.since_s, self._snapshot.zone)}"
        if _was_to_charge(car):
            return f"{since}, with its car still to charge"
        booked_from_s = car.silence.booked_from_s
        if booked_from_s is not None and booked_from_s <= self._snapshot.utc_s:
            return f"{since}, and its booking is unmetered"
        return since

    def _other_trouble(self, car: VehicleSnapshot, live: Status | None, booked_w: int, replaced: bool) -> str:
        mounted = car.last_word.mounted
        # On the road, a vehicle reaches neither its charger nor the broker, and may leave a failsafe reserve behind.
        matters = booked_w > 0 and (replaced or mounted != Mounted.ON_VEHICLE or car.silence is None)
        if live is None:
            return "out of reach" if matters and (car.silence or not car.reachable) else ""
        if live.state == "fault":
            return "charger fault"
        if live.state == "no-charger":
            has_power = car.held.get(self._first) if mounted == Mounted.ON_VEHICLE else booked_w
            return "charger silent" if mounted == Mounted.AT_CHARGER or has_power else ""
        return "something else controls its charger" if Quirk.CONTESTED in live.quirks else ""

    def _shortfall_kwh(self, car: VehicleSnapshot, live: Status | None) -> float:
        """By the ledger or by the agent's word, whichever is worse. 0 while it can still come back or get a turn."""
        needs = as_written(car.needs)
        ahead = [stay for stay in needs.stays if stay.end_s > self._snapshot.utc_s]
        told_kwh = live.shortfall_kwh if live else 0.0
        if ahead and ahead[0].due_s:
            short_kwh = told_kwh if live else ahead[0].need_kwh - needs.soc_kwh
            return short_kwh if short_kwh > SHORT_KWH else 0.0
        short_kwh = told_kwh if told_kwh >= _TOLD_KWH else 0.0
        too_long = needs.fuel_price is None and any(stay.need_kwh > needs.capacity_kwh for stay in ahead)
        if not ahead or (car.served and not too_long):
            return short_kwh
        gains = gains_kwh(needs, car.limits, car.grant.firm, self._snapshot.grid.slot_s)
        booked_short_kwh = sum(shortfalls_kwh(needs, gains)[-len(ahead) :])
        short_kwh = max(short_kwh, booked_short_kwh)
        stay = ahead[0]
        is_for_lack_of_power = short_kwh <= booked_short_kwh + _DRIFT_KWH
        awaits_turn = live and car.turn_comes and stay.end_s - self._snapshot.utc_s > TIME_TO_ACT_S
        if awaits_turn and is_for_lack_of_power and not too_long:
            return 0.0
        if stay.start_s >= stay.end_s and not (live and car.last_word.plugged):
            # Nobody knows when it will be back, so it has booked nothing for this departure.
            gains[-len(ahead)] = stay.rate_share * self._could_get_kwh(car.limits, stay.end_s)
            left_kwh = sum(shortfalls_kwh(needs, gains)[-len(ahead) :])
            if left_kwh <= SHORT_KWH and is_for_lack_of_power:
                return 0.0
        return short_kwh if short_kwh > SHORT_KWH else 0.0

    def _first_short(self, car: VehicleSnapshot, live: Status | None) -> str:
        """Names the first departure that is short, since the shortfall is that of the whole horizon."""
        short_s = live.first_short_s if live else 0.0
        if not short_s:
            needs = as_written(car.needs)
            lacking = shortfalls_kwh(needs, gains_kwh(needs, car.limits, car.grant.firm, self._snapshot.grid.slot_s))
            past = sum(stay.end_s <= self._snapshot.utc_s for stay in needs.stays)
            short_s = first_short_s(needs.stays[past:], lacking[past:])
        return f", first for {spoken(short_s, self._snapshot.zone)}" if 0 < short_s < OPEN_END_S else ""

    def _could_get_kwh(self, limits: Limits, leave_s: float) -> float:
        """What the cap lets a car take before it leaves, if the operator now has it fetched and plugged in."""
        snapshot = self._snapshot
        key = limits.min_w, limits.max_w
        if key not in self._offered_w:
            any_step = replace(limits, step_w=1.0)
            self._offered_w[key] = [0, *itertools.accumulate(map(any_step.round_down_w, snapshot.caps_w))]
        offered_w = self._offered_w[key]
        start, stop = (
            min(max(0, snapshot.grid.slot_at(utc_s) - self._first), len(offered_w) - 1)
            for utc_s in (snapshot.utc_s + TIME_TO_ACT_S, leave_s)
        )
        return max(0, offered_w[stop] - offered_w[start]) / 1000 * snapshot.grid.slot_s / HOUR_S


def never_heard_row(vehicle: str) -> Json:
    return {
        "vehicle": vehicle,
        "online": False,
        "silent": True,
        "state": "unknown",
        "trouble": "never heard from",
        "only_short": False,
        "awaits_turn": False,
        "guest": False,
        "booked_kw": 0.0,
        "floor_kw": 0.0,
        "estimated": False,
        "power_kw": None,
        "next_departure": None,
        "shortfall_kwh": 0.0,
    }


def _was_to_charge(car: VehicleSnapshot) -> bool:
    """Whether a silent agent's car was plugged in and still to charge. Release 0.1 leaves that to the ledger to say."""
    word = car.last_word
    if word.to_charge is not None:
        return word.to_charge
    return word.plugged and car.silence is not None and car.silence.to_charge
