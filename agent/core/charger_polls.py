"""What the core does with each poll of the charger: it follows the limits, the car and the meter."""

from dataclasses import replace

from agent.charger.limits import ChargerView
from agent.core import outgoing
from agent.core.parts import AgentParts
from agent.core.timers import REVIEW_S, SAVE_S
from agent.vehicle.soc import SocEstimator
from agent.vehicle.unseen_car import by_the_schedule
from firmware_bridge.charger import Reading
from firmware_bridge.control.loop import Observation
from valleyfill.model.phases import ALL_THREE
from valleyfill.model.slots import Now


def on_charger(parts: AgentParts, seen: Observation, now: Now) -> None:
    driver = parts.car.driver
    if seen.reading and not parts.settings.traits.sees_car and parts.clock.trusted:
        seen = replace(seen, reading=_with_unseen_car(parts, seen.reading, parts.clock.corrected(now).utc_s))
    if seen.reading and seen.reading.phases > parts.settings.phases:
        _on_more_phases(parts, seen.reading.phases)
    usual_amps = 0.0 if driver.guest else driver.learnt.most_amps
    if parts.charger.observe(seen, usual_amps, parts.car.refusals.least_amps, _least_phases(parts, seen), now.mono_s):
        parts.timers.review_now()
    if parts.status_reporter.lags_charger(parts.charger):
        outgoing.publish_status(parts)
    if parts.clock.trusted:
        _follow_car(parts, seen, parts.clock.corrected(now))


def on_time_change(parts: AgentParts, now: Now) -> None:
    if parts.charger.seen is not None:
        on_charger(parts, parts.charger.seen, now)  # the last poll may have been set aside for lack of the time
    parts.timers.review_and_save_now()


def _with_unseen_car(parts: AgentParts, reading: Reading, utc_s: float) -> Reading:
    """A driver who asks for a charge says that a car is there. No unplug ends "charge now", so a full battery does."""
    driver = parts.car.driver
    if driver.charge_now and parts.car.state.plugged and parts.goal_kwh and not parts.wants_power():
        driver.charge_now = False
    if driver.charge_now or driver.guest:
        return reading
    return by_the_schedule(reading, parts.schedule, parts.settings.zone, utc_s)


def _least_phases(parts: AgentParts, seen: Observation) -> int:
    """How many phases stay booked, however few the car draws on."""
    driver = parts.car.driver
    # A line is given up only by a saved state. And a setpoint that is left on is there for any car, on every line.
    client = parts.booking_client
    has_freed = client.phases and client.phases.shown and not client.has_cut_grant
    cannot_free = (parts.status_reporter.disk_fails and not has_freed) or (seen.info and seen.info.keeps_setpoint)
    if client.phases and cannot_free:
        return len(ALL_THREE)
    return 0 if driver.guest else driver.learnt.most_phases


def _on_more_phases(parts: AgentParts, phases: int) -> None:
    """The meter shows more phases than the config, so each amp is more power."""
    parts.settings = parts.settings.with_phases(phases)
    parts.car = SocEstimator(parts.settings, parts.car.state, parts.car.driver)
    parts.charger = ChargerView(parts.settings)
    parts.status_reporter.more_phases = True


def _follow_car(parts: AgentParts, seen: Observation, now: Now) -> None:
    wanted_power = parts.wants_power(), parts.wants_sun()
    parts.car.may_heat = parts.may_heat(now.utc_s)
    changed = parts.car.on_charger(seen, parts.schedule, now, parts.is_preheating(now.utc_s))
    car = parts.car.state
    if seen.reading is not None or changed:
        drawing = seen.reading is not None and seen.reading.power_w > 0
        parts.meter_log.set_guest(parts.car.driver.guest is not None, since_plug_in=True, utc_s=now.utc_s)
        if parts.meter_log.observe(car.metered_kwh, car.plugged, drawing, parts.charger.limits.max_w, now.utc_s):
            parts.timers.save_now()
    paused = parts.car.refusals.on_charger_pause(seen.resume_s, now)
    if changed or paused or wanted_power != (parts.wants_power(), parts.wants_sun()):
        parts.timers.review_and_save_now()
    elif car.metered_kwh != parts.saved_metered_kwh:
        parts.timers.save_by(now.mono_s + SAVE_S)
        parts.timers.review_by(now.mono_s + REVIEW_S)
