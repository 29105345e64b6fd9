"""What plugging in and out does to the stored state of charge, and the other ways in which that changes."""

from dataclasses import replace

from agent.state import BeforePlugIn, CarState, DriverState, SocSource
from agent.vehicle.absence import GLITCH_S, NO_DRIVE_S, Absence, absence
from agent.vehicle.car_snapshot import CarSnapshot
from agent.vehicle.soc_range import SocRange
from valleyfill.model.slots import HOUR_S
from valleyfill.model.trips import Journey, Schedule

_TYPED_GOOD_S = 12 * HOUR_S  # how long a state of charge that was typed for an unplugged car is believed
_SWAP_S = 1800.0  # after an absence of up to this, the car that comes may be another that took the cable
_WORTH_DOUBTING_KWH = 1.0


def since_s(state: CarState, plugged: bool) -> float:
    """When the driver's own car began its stay, or was unplugged."""
    if plugged:
        return state.stay_s or state.since_s
    return state.left_s or state.since_s


def unplug(state: CarState, driver: DriverState, utc_s: float) -> None:
    if driver.guest:
        state.lent_s += utc_s - state.since_s + NO_DRIVE_S  # with the time to change the cable back
    else:
        state.left_s = utc_s
        state.stay_s = state.stay_s or state.since_s
        if state.maybe_swapped:
            _doubt_last_stay(state)
    state.plugged = False
    state.since_s = utc_s


def plug_in(state: CarState, driver: DriverState, car: CarSnapshot, schedule: Schedule, utc_s: float) -> None:
    """The driver's own car is back, as far as anyone has said. `car` is as it was just before."""
    unplugged_s = utc_s - state.since_s
    state.plugged = True
    state.since_s = utc_s
    if unplugged_s < GLITCH_S and not state.lent_s:
        return
    state.unseen_s += utc_s - state.known_s
    due = [journey for journey in car.journeys_away(schedule, utc_s) if journey.leave_s > state.counted_s]
    standing_s = _TYPED_GOOD_S if state.typed and state.told_s >= car.since_s else 0.0
    away = absence(due, state.known_s, utc_s, seen_leaving=True, standing_s=standing_s, lent_s=state.lent_s)
    state.before_plug_in = _before_plug_in(state, driver)
    _drive(state, driver, car, away.made, away.other_km, away.unknown)
    told_just_now = utc_s - state.told_s < unplugged_s
    short_absence = unplugged_s <= _SWAP_S and bool(state.left_s) and not state.lent_s
    state.maybe_swapped = short_absence and not (away.made or told_just_now)
    # A car that was gone too briefly for its trip is still late for it.
    if away.made or not state.stay_s or whole_absence(car, schedule, utc_s).made:
        state.stay_s = utc_s
    state.lent_s = 0.0


def count_unseen_trips(
    state: CarState, driver: DriverState, car: CarSnapshot, schedule: Schedule, utc_s: float
) -> bool:
    """Subtract the trips that there was time for while the agent or the charger was down. True if there were any.

    Nobody saw the car leave. When in doubt a trip counts, since that errs towards charging more.
    """
    state.unseen_s += utc_s - state.known_s
    due = [j for j in car.journeys_away(schedule, utc_s) if j.leave_s > max(state.counted_s, car.since_s)]
    standing_s = _TYPED_GOOD_S if state.typed and state.told_s >= state.known_s else 0.0
    away = absence(due, state.known_s, utc_s, seen_leaving=False, standing_s=standing_s, lent_s=0.0)
    if away.made:
        state.before_plug_in = _before_plug_in(state, driver)
        _drive(state, driver, car, away.made, away.other_km, away.unknown)
        state.since_s = utc_s
        state.stay_s = utc_s
        state.maybe_swapped = False
    return bool(away.made)


def undo_plug_in(state: CarState, driver: DriverState, utc_s: float, was_seen: bool) -> float:
    """Put back what was known of the driver's own car before the last plug-in. Returns the meter's total then."""
    before = state.before_plug_in
    state.maybe_swapped = False
    if before is None or not was_seen:
        state.left_s = utc_s
        state.since_s = utc_s
        return state.metered_kwh
    state.soc_kwh = before.soc_kwh
    state.doubt_kwh = before.doubt_kwh
    state.source = before.source
    state.known_s = before.known_s
    state.counted_s = before.counted_s
    state.unchecked_kwh = before.unchecked_kwh
    state.stay_s = before.stay_s
    state.lent_s = before.lent_s
    driver.burnt_l = before.burnt_l
    driver.learnt = before.learnt
    return before.metered_kwh


def set_checked(state: CarState, soc_kwh: float, utc_s: float) -> None:
    """The driver or the reader has said what is in the battery."""
    state.soc_kwh = soc_kwh
    state.doubt_kwh = 0.0
    state.unchecked_kwh = 0.0
    state.excess_kwh = 0.0
    state.unseen_s = 0.0
    state.known_s = utc_s
    state.maybe_swapped = False
    if before := state.before_plug_in:
        # It is the driver's own car that they speak of, even if this one turns out to be a guest's.
        state.before_plug_in = replace(
            before, soc_kwh=soc_kwh, doubt_kwh=0.0, source=state.source, known_s=utc_s, unchecked_kwh=0.0
        )


def set_estimate(state: CarState, low_kwh: float, best_kwh: float) -> None:
    """An estimate that starts from an unknown state of charge is still only a lower bound."""
    if state.source == SocSource.UNKNOWN:
        state.soc_kwh = low_kwh
        state.doubt_kwh = 0.0
    else:
        state.soc_kwh = best_kwh
        state.doubt_kwh = best_kwh - low_kwh
        state.source = SocSource.ESTIMATE


def set_stopped(state: CarState, before: SocRange, stop: SocRange) -> None:
    """The car has ended its own charge."""
    if not state.stopped:
        state.stop_added_kwh = stop.low_kwh - before.low_kwh
    state.stopped = True
    state.soc_kwh = stop.best_kwh
    state.doubt_kwh = stop.best_kwh - stop.low_kwh
    state.source = SocSource.CAR
    state.unchecked_kwh = 0.0
    state.excess_kwh = 0.0


def take_back_stop(state: CarState) -> None:
    """The car draws again, so it may only have paused, far below any limit."""
    state.stopped = False
    state.doubt_kwh = min(state.soc_kwh, state.doubt_kwh + state.stop_added_kwh)


def whole_absence(car: CarSnapshot, schedule: Schedule, utc_s: float) -> Absence:
    """Since the car left, even if its reader spoke a moment ago and left nothing to subtract."""
    due = car._replace(known_s=car.since_s).journeys_away(schedule, utc_s)
    return absence(due, car.since_s, utc_s, seen_leaving=True, standing_s=0.0, lent_s=0.0)


def _before_plug_in(state: CarState, driver: DriverState) -> BeforePlugIn:
    return BeforePlugIn(
        soc_kwh=state.soc_kwh,
        doubt_kwh=state.doubt_kwh,
        source=state.source,
        known_s=state.known_s,
        counted_s=state.counted_s,
        unchecked_kwh=state.unchecked_kwh,
        stay_s=state.stay_s,
        lent_s=state.lent_s,
        metered_kwh=state.metered_kwh,
        burnt_l=driver.burnt_l,
        learnt=driver.learnt,
    )


def _doubt_last_stay(state: CarState) -> None:
    """The cable may have been changed over, so the energy since then may have gone to another car."""
    before = state.before_plug_in
    if before and state.soc_kwh - before.soc_kwh > _WORTH_DOUBTING_KWH:
        state.source = SocSource.UNKNOWN
        set_estimate(state, max(0.0, before.soc_kwh - before.doubt_kwh), before.soc_kwh)


def _drive(
    state: CarState, driver: DriverState, car: CarSnapshot, made: list[Journey], other_km: float, unknown: bool
) -> None:
    if not (made or other_km):
        return
    used_kwh = car.used_kwh(made)
    other_kwh = other_km * car.battery.kwh_per_km
    soc = car.stored.after(used_kwh, car.trip_doubt * used_kwh + (1 + car.trip_doubt) * other_kwh)
    driver.burnt_l = car.burnt_after_l(made)
    if unknown:
        state.source = SocSource.UNKNOWN
    set_estimate(state, soc.low_kwh, soc.best_kwh)
    state.unchecked_kwh += used_kwh
    if made:
        state.counted_s = made[-1].leave_s
