"""Lasting faults, logged when they start and when they end rather than on every cycle."""

import logging

from valleyfill.model.errors import quoted
from valleyfill.protocol.link_events import Connected, Disconnected, LinkEvent, Received, Refused
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.broker_errors import explain_refused

_QUIET_S = 60.0


class FaultLog:
    """A daemon's present faults, at most one for each subject."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self.current: dict[str, str] = {}
        self._quiet_until_s = 0.0

    def report(self, subject: str, problem: str) -> None:
        """Log a subject's problem if it had none. An empty `problem` means that all is well."""
        if problem and subject not in self.current:
            self._log.warning("%s", problem)
        elif not problem and subject in self.current:
            self._log.info("Cleared: %s", self.current.pop(subject))
        if problem:
            self.current[subject] = problem

    def report_anew(self, subject: str, problem: str) -> None:
        """Like `report`, but a changed problem is logged too: a person may just have tried to mend it."""
        if problem and self.current.get(subject) != problem:
            self.current.pop(subject, None)
        self.report(subject, problem)

    def follow_link(self, event: LinkEvent, broker: Broker, name: str = "broker") -> None:
        """Report or clear the faults that a link's event shows. `name` tells a second broker from the fleet's."""
        if isinstance(event, Disconnected):
            # A broker that is back, but refuses the login, is news.
            self.report_anew(name, f"No connection to the {name} at {broker} ({event.reason}).")
        elif isinstance(event, Connected):
            self.report(name, "")
        elif isinstance(event, Refused):
            if event.blocking:
                self.report(name, "")
            self.report_anew(f"{name}'s refusals", explain_refused(event, f"The {name} at {broker}"))

    def link_problem(self, name: str, topic: str) -> str:
        """What keeps a topic from being heard on the broker that `follow_link` knows by `name`, if anything."""
        refusals = self.current.get(f"{name}'s refusals", "")
        return self.current.get(name) or (refusals if topic in refusals else "")

    def ignored(self, event: LinkEvent, error: Exception, mono_s: float) -> None:
        """Log an unreadable message, at most one a minute, so that a flood of rubbish cannot fill the log."""
        if isinstance(event, Received) and mono_s >= self._quiet_until_s:
            self._quiet_until_s = mono_s + _QUIET_S
            self._log.warning("Ignored a message on %s: %s", quoted(event.topic), error)
