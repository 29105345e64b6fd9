"""What the charger is doing, in one word."""

from enum import StrEnum

from firmware_bridge.charger import State
from firmware_bridge.control.loop import Observation


class ChargerActivity(StrEnum):
    """The values are published, as the `state` of the status message and of `valleyfill status --json`."""

    NO_CHARGER = "no-charger"
    FAULT = "fault"
    UNPLUGGED = "unplugged"
    PLUGGED = "plugged"
    CHARGING = "charging"


def activity_of(seen: Observation | None) -> ChargerActivity:
    if seen is None or seen.reading is None:
        return ChargerActivity.NO_CHARGER
    if seen.reading.state is State.FAULT:
        return ChargerActivity.FAULT
    if seen.reading.state is State.UNPLUGGED:
        return ChargerActivity.UNPLUGGED
    return ChargerActivity.CHARGING if seen.offered_amps and seen.reading.amps else ChargerActivity.PLUGGED
