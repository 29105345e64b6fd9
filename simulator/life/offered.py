"""Which of the optional keys the agent's readers take."""

import functools

from agent.config import read_config
from agent.driver.schedule.file import ScheduleText
from simulator.life.config_text import read_text
from valleyfill.model.errors import InputError

_CONFIG = """vehicle = "a"
fleet = "a"
timezone = "UTC"
broker.url = "mqtt://127.0.0.1"
charger = { model = "heidelberg", url = "tcp://127.0.0.1:502", max_amps = 16, phases = 3 }
[battery]
capacity_kwh = 60
consumption = "18 kWh/100km"
"""


@functools.cache
def in_schedule(line: str) -> bool:
    try:
        ScheduleText.of(line, "schedule.toml").schedule()
    except InputError:
        return False
    return True


@functools.cache
def in_battery(line: str) -> bool:
    try:
        read_text(read_config, "agent.toml", _CONFIG + line)
    except InputError:
        return False
    return True
