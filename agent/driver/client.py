"""How the terminal, the page and Home Assistant reach the running agent."""

from pathlib import Path

from agent.config import typed_values
from valleyfill.model.errors import InputError, quoted
from valleyfill.runtime import command_socket
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.config import to_number

DAEMON = "valleyfill run"


def ask(state_dir: Path, command: str, **details: object) -> Json:
    answer = command_socket.ask(state_dir, DAEMON, {"command": command, **details})
    if "refused" in answer:
        place, _, rest = answer["refused"].partition(": ")
        cause, _, fix = rest.rpartition(". ")
        raise InputError(place, cause, fix)
    return answer


def percent(text: str, place: str) -> float:
    try:
        return round(100 * typed_values.share(text.strip().removesuffix("%") + "%"), 6)
    except ValueError:
        raise InputError(place, f"{quoted(text)} is not a level", "Give a percentage from 0 to 100.") from None


def fraction_hint(typed_percent: float) -> str:
    """A sentence for a percentage that was likely meant as a fraction of 1. Empty for any other."""
    if not 0 < typed_percent <= 1:
        return ""
    return f"That is nearly empty: if you meant {100 * typed_percent:g}%, give {100 * typed_percent:g}."


def kwh(text: str, place: str) -> float:
    try:
        return to_number(text.strip().lower().removesuffix("kwh"))
    except ValueError:
        raise InputError(place, f"{quoted(text)} is not an amount", "Give a number of kWh, such as 20.") from None


def use_control(state_dir: Path, name: str, value: str) -> Json:
    """Send the agent the command for one of the controls that the page and Home Assistant share."""
    if name in ("level", "fuel"):
        return ask(state_dir, "soc" if name == "level" else name, percent=percent(value, name.capitalize()))
    if name == "charge_now" and value in ("ON", "OFF"):
        return ask(state_dir, "charge-now", on=value == "ON")
    if name == "pause" and value in ("ON", "OFF"):
        return ask(state_dir, "pause", on=value == "ON")
    if name == "leave_at":
        return ask(state_dir, "leave", at=value[:40])
    if name == "skip":
        return ask(state_dir, "skip", departure="" if value == "PRESS" else value[:40])
    if name == "undo":
        return ask(state_dir, "undo")
    raise InputError(quoted(name), "there is no such control, or no such value for it", "See the driver's guide.")
