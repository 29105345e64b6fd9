"""What the core does with each poll of the charger: it follows the limits, the car and the meter."""

from agent.charger.limits import ChargerView
from agent.core import outgoing
from agent.core.parts import AgentParts
from agent.core.timers import REVIEW_S, SAVE_S
from agent.vehicle.soc import SocEstimator
from firmware_bridge.control.loop import Observation
from valleyfill.model.slots import Now


def on_charger(parts: AgentParts, seen: Observation, now: Now) -> None:
    if seen.reading and seen.reading.phases > parts.settings.phases:
        _on_more_phases(parts, seen.reading.phases)
    if parts.charger.observe(seen, parts.car.driver.learnt.most_amps, now.mono_s):
        parts.timers.review_now()
    if parts.status_reporter.lags_charger(parts.charger):
        outgoing.publish_status(parts)
    if parts.clock.trusted:
        _follow_car(parts, seen, parts.clock.corrected(now))


def on_time_change(parts: AgentParts, now: Now) -> None:
    if parts.charger.seen is not None:
        on_charger(parts, parts.charger.seen, now)  # the last poll may have been set aside for lack of the time
    parts.timers.review_and_save_now()


def _on_more_phases(parts: AgentParts, phases: int) -> None:
    """The meter shows more phases than the config, so each amp is more power."""
    parts.settings = parts.settings.with_phases(phases)
    parts.car = SocEstimator(parts.settings, parts.car.state, parts.car.driver)
    parts.charger = ChargerView(parts.settings)
    parts.status_reporter.more_phases = True


def _follow_car(parts: AgentParts, seen: Observation, now: Now) -> None:
    wanted_power = parts.wants_power()
    changed = parts.car.on_charger(seen, parts.schedule, now)
    car = parts.car.state
    if seen.reading is not None or changed:
        drawing = seen.reading is not None and seen.reading.power_w > 0
        if parts.meter_log.observe(car.metered_kwh, car.plugged, drawing, parts.charger.limits.max_w, now.utc_s):
            parts.timers.save_now()
    paused = parts.car.refusals.on_charger_pause(seen.resume_s, now)
    if changed or paused or wanted_power != parts.wants_power():
        parts.timers.review_and_save_now()
    elif car.metered_kwh != parts.saved_metered_kwh:
        parts.timers.save_by(now.mono_s + SAVE_S)
        parts.timers.review_by(now.mono_s + REVIEW_S)
