"""The driver types how full the battery is, or a hybrid's tank."""

from agent.core import Agent
from agent.driver.client import fraction_hint
from agent.vehicle.driver_commands import SetSoc, SetTank
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import Now
from valleyfill.runtime.command_socket import Json


def set_soc(agent: Agent, call: Json, now: Now) -> Json:
    percent = _percent(call)
    agent.on_driver(SetSoc(percent / 100), now)
    return {"message": f"The level is now {percent:g}%. {fraction_hint(percent)}".strip()}


def set_tank(agent: Agent, call: Json, now: Now) -> Json:
    percent = _percent(call)
    agent.on_driver(SetTank(percent / 100), now)
    return {"message": f"The tank is now at {percent:g}%. {fraction_hint(percent)}".strip()}


def _percent(call: Json) -> float:
    percent = call.get("percent")
    if not isinstance(percent, int | float) or not 0 <= percent <= 100:
        raise InputError("The level", f"{quoted(percent)} is not one", "Give a percentage from 0 to 100.")
    return percent
