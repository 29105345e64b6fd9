"""When to send a request: for a better plan, or because the aggregator's picture of the vehicle is out of date."""

from collections import deque

from agent.charger import failsafe
from agent.charger.limits import ChargerView
from agent.planning import plan
from agent.planning.by_chance import ChancePlanner, Driver
from agent.planning.prices import FleetPrices
from agent.planning.sun import without_sun
from agent.planning.worth_asking import DRIFT_KWH
from agent.protocol.client import BookingClient
from agent.state import CarState
from valleyfill.model.limits import FailsafeDraw, Limits
from valleyfill.model.needs import SHORT_KWH, Needs, advanced, missing_kwh
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Booking, Grid, PowerSchedule

_PLANS_REMEMBERED = 6
_DECLARED_FOR_S = 600.0  # at least, since the reserve itself may move the booking that it was declared for
_BURST = 40.0  # requests
_EARNED_IN_S = 15.0  # each further one


class RequestPolicy:
    """Remembers what the aggregator was last told, and makes a request when that or the plan should change."""

    def __init__(self, fleet_prices: FleetPrices, sun_slots: tuple[int, ...] = ()) -> None:
        self.sun_slots = sun_slots  # whose optional power is only for surplus
        self._fleet_prices = fleet_prices
        self._planner = ChancePlanner()
        # What the aggregator was last told.
        self._needs: Needs | None = None
        self._written: Needs | None = None  # those of the schedule alone, at that time
        self._limits: Limits | None = None
        self._declared: FailsafeDraw | None = None
        self._declared_s = 0.0  # when that last rose
        # Whether the tariff, the schedule or the car has changed since a request was last taken.
        self._news = True
        self._given_up: deque[Booking] = deque(maxlen=_PLANS_REMEMBERED)  # since the last news, within one slot
        self._slot = 0
        self._credit = _BURST
        self._credit_s = 0.0

    @property
    def declared_left_on(self) -> bool:
        """Whether the last request declared a charger that would keep its last setpoint."""
        return bool(self._declared and self._declared.left_on_w)

    @property
    def likely_leave_s(self) -> float | None:
        return self._planner.likely_leave_s

    @property
    def is_held_back(self) -> bool:
        return self._credit < 1

    def on_taken(self) -> None:
        self._news = False

    def on_forgotten(self) -> None:
        """The aggregator may not know the needs, so the next review sends them again."""
        self._needs = None

    def on_drawn(self, power: PowerSchedule, limits: Limits, slot_s: int, until_s: float) -> None:
        """Move the told needs on as the aggregator does, which assumes that the car has drawn its grant."""
        self._needs = self._needs and advanced(self._needs, limits, power, slot_s, until_s)
        self._written = self._written and advanced(self._written, limits, power, slot_s, until_s)

    def review(
        self,
        booking_client: BookingClient,
        needs: Needs,
        view: ChargerView,
        car: CarState,
        cluster: int,
        w_per_amp: float,
        driver: Driver | None = None,
        phases: PhaseUse | None = None,
        sun_goal_kwh: float = 0.0,
    ) -> None:
        """Hand the client a request, if one is due.

        `needs` are the schedule's, and with a `driver` their habits count too. `w_per_amp` is on every wired phase.
        """
        fleet_prices = self._fleet_prices
        grid = booking_client.grid
        limits = view.limits
        seen = view.seen
        assert seen
        held = booking_client.booking.since(grid.slot_at(needs.at_s))
        self.on_drawn(booking_client.drawable, limits, grid.slot_s, needs.at_s)
        told = self._needs
        written = needs
        self._news |= (
            told is not None and self._written is not None and _is_news(self._written, written)
        ) or fleet_prices.tariff_changed
        fleet_prices.tariff_changed = False
        usable = plan.within(without_sun(held, self.sun_slots), limits)
        running = seen.offered_amps > 0
        if driver:
            needs, wanted = self._planner.next_plan(
                written, driver, usable, limits, grid, fleet_prices, running, self._news
            )
        else:
            wanted = plan.next_booking(
                usable,
                fleet_prices.sunshine.leaving_room(needs, limits),
                limits,
                grid,
                fleet_prices,
                running,
                self._news,
            )
        if wanted is not usable and self._goes_back(usable, wanted, needs, limits, grid):
            wanted = usable
        wanted = self._with_sun(wanted, held, written, sun_goal_kwh, limits)
        stay = needs.current_stay if car.plugged else None
        tentative = stay and any(held.tentative_from <= slot < stay.end_s / grid.slot_s for slot in held.optional)
        booked = booking_client.failsafe
        is_recent = abs(needs.at_s - self._declared_s) < _DECLARED_FOR_S
        awaits_reserve = bool(self._declared and self._declared.most_w) and (is_recent or not booked.watts)
        whole = written if stay else needs
        declared = failsafe.declared(seen, car, whole, limits, grid, wanted, booked, w_per_amp, awaits_reserve)
        drifted = told is None or _has_drifted(told, needs, limits, held.firm, grid.slot_s)
        has_other_phases = booking_client.has_cut_grant or phases not in (None, booking_client.phases)
        is_changed = (declared, limits) != (self._declared, self._limits) or has_other_phases
        if wanted is not held or drifted or tentative or is_changed:
            if not self._may_ask(needs.at_s):
                return
            booking_client.ask(wanted, needs, limits, cluster, stay is not None, declared, phases)
            self._needs = needs
            self._written = written
            if declared.most_w > (self._declared.most_w if self._declared else 0):
                self._declared_s = needs.at_s
            self._declared = declared
            self._limits = limits
        else:
            self._news = False

    def _with_sun(self, wanted: Booking, held: Booking, needs: Needs, goal_kwh: float, limits: Limits) -> Booking:
        """With optional power for surplus. It is `held` itself if that is the same."""
        fleet_prices = self._fleet_prices
        sun = fleet_prices.sunshine.on_top(wanted, needs, goal_kwh, limits, fleet_prices.room(held))
        if not (sun or self.sun_slots):
            return wanted
        # What is held for the sun stays so until it has been handed back.
        kept = (slot for slot in self.sun_slots if slot in held.optional and slot not in wanted.optional)
        self.sun_slots = tuple(sorted({*sun, *kept}))
        optional = wanted.optional | sun
        return held if (wanted.firm, optional) == (held.firm, held.optional) else Booking(wanted.firm, optional)

    def _may_ask(self, utc_s: float) -> bool:
        """Should the agent and the aggregator ever undo each other's plans, they do so slowly."""
        self._credit = min(_BURST, self._credit + abs(utc_s - self._credit_s) / _EARNED_IN_S)
        self._credit_s = utc_s
        if self._credit < 1:
            return False
        self._credit -= 1
        return True

    def _goes_back(self, held: Booking, wanted: Booking, needs: Needs, limits: Limits, grid: Grid) -> bool:
        """Whether this plan was only just given up. Each of two plans can look the better while the other is held."""
        slot = grid.slot_at(needs.at_s)
        if self._news or slot != self._slot:
            self._given_up.clear()
        self._slot = slot
        held_kwh, wanted_kwh = (missing_kwh(needs, limits, each.firm, grid.slot_s) for each in (held, wanted))
        if Booking(wanted.firm, wanted.optional) in self._given_up and wanted_kwh > held_kwh - SHORT_KWH / 2:
            return True
        self._given_up.append(Booking(held.firm, held.optional))
        return False


def _is_news(told: Needs, actual: Needs) -> bool:
    """Whether the schedule or the car has changed, rather than only drawn a little more or less than planned."""

    def outline(needs: Needs) -> list[tuple[float, ...]]:
        return [
            (needs.start_s(s), s.end_s, s.need_kwh, s.use_kwh, s.wish_kwh, s.urgent, s.at_once_kwh) for s in needs.stays
        ]

    return outline(told) != outline(actual) or abs(told.soc_kwh - actual.soc_kwh) > 2 * DRIFT_KWH


def _has_drifted(told: Needs, actual: Needs, limits: Limits, firm: PowerSchedule, slot_s: int) -> bool:
    """Whether the aggregator, going by what it was told, now has a wrong picture."""
    if _is_news(told, actual) or abs(told.soc_kwh - actual.soc_kwh) > DRIFT_KWH:
        return True
    believed_kwh, real_kwh = (missing_kwh(needs, limits, firm, slot_s) for needs in (told, actual))
    return (believed_kwh > SHORT_KWH) != (real_kwh > SHORT_KWH) and abs(believed_kwh - real_kwh) > SHORT_KWH
