"""Reads schedule.toml and agent.toml again when they are edited. A broken edit leaves the last good one in use."""

from pathlib import Path

from agent.config import AgentConfig, read_config
from agent.driver.schedule.file import read_schedule
from valleyfill.model.errors import InputError
from valleyfill.model.trips import Schedule
from valleyfill.runtime.config import MAX_BYTES
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.files import Watch, check_state_dir
from valleyfill.runtime.last_good import LastGood

_SCHEDULE = "schedule.toml"


def read_config_to_run(path: Path) -> AgentConfig:
    """Read the config, and refuse one that parses but that the agent could not start with."""
    config = read_config(path)
    config.broker.check_secrets()
    check_state_dir(config.state_dir)
    return config


class AgentFiles:
    """Watches the two files, holds the schedule in use, and reports what is wrong with an edit."""

    def __init__(self, config: AgentConfig, last_good: LastGood, fault_log: FaultLog) -> None:
        self._config = config
        self._last_good = last_good
        self._fault_log = fault_log
        self._watch = Watch([config.path, config.schedule_path])
        self._schedule = last_good.recall(_SCHEDULE, read_schedule)
        self._read()

    @property
    def schedule(self) -> Schedule:
        """The last good schedule. If there has never been one it has no trips, and the default charge applies."""
        return self._schedule or Schedule()

    def look(self) -> None:
        """Read what has been edited since the last look."""
        if self._watch.changed():
            self._read()

    def _read(self) -> None:
        config = self._config
        in_use = self._schedule
        try:
            self._schedule = self._last_good.read(
                _SCHEDULE, config.schedule_path, MAX_BYTES, lambda path: read_schedule(path, in_use)
            )
            self._fault_log.report("schedule", "")
        except InputError as error:
            default = "Until it is mended, the car is charged to 80% by 07:00."
            self._fault_log.report_anew(
                "schedule", f"{error} {'The last good schedule stays in use.' if in_use else default}"
            )
        try:
            same = self._last_good.read_config(config.path, read_config_to_run) == config
            self._fault_log.report_anew("config", "" if same else f"{config.path} has changed. Restart to use it.")
        except InputError as error:
            self._fault_log.report_anew("config", f"{error} The last good config stays in use.")
