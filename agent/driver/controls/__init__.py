"""What a driver can tell the running agent, from the terminal, the page or Home Assistant.

Each control checks its call, hands the core an event of `agent/vehicle/driver_commands.py`, and words the answer.
"""

from collections.abc import Callable

from agent.core import Agent
from agent.driver.controls import charge_now, pause_and_guest, soc_and_fuel, trip_changes
from valleyfill.model.slots import Now
from valleyfill.runtime.command_socket import Json

_CONTROLS: dict[str, Callable[[Agent, Json, Now], Json]] = {
    "soc": soc_and_fuel.set_soc,
    "fuel": soc_and_fuel.set_tank,
    "leave": trip_changes.leave_at,
    "skip": trip_changes.skip,
    "undo": trip_changes.undo,
    "charge-now": charge_now.switch,
    "pause": pause_and_guest.pause,
    "guest": pause_and_guest.guest,
}
COMMANDS = tuple(_CONTROLS)


def carry_out(agent: Agent, call: Json, now: Now) -> Json:
    """The answer has a `message` for the driver. Raises InputError, and then changes nothing."""
    return _CONTROLS[call["command"]](agent, call, now)
