"""Which of the optional keys the schedule's reader takes."""

import functools

from agent.driver.schedule.file import ScheduleText
from valleyfill.model.errors import InputError


@functools.cache
def in_schedule(line: str) -> bool:
    try:
        ScheduleText.of(line, "schedule.toml").schedule()
    except InputError:
        return False
    return True
