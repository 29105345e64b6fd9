"""The part of the shell that reads the site's meters and its dimming signal, and turns what they say into events."""

import functools
import logging
import math
from collections.abc import Callable

from aggregator.config import FleetConfig
from aggregator.config_meters import Published, SiteSources, Source
from aggregator.site_inputs.listening import Listeners
from aggregator.site_inputs.polling import Pollers
from aggregator.site_meter.readings import DimmingRead, MeterRead, MeterReading
from firmware_bridge.site_meters.measurement import Measurement, Outcome, Signal
from valleyfill.model.errors import quoted
from valleyfill.protocol.link_events import LinkEvent
from valleyfill.runtime.fault_log import FaultLog
from valleyfill.runtime.loop import Host
from valleyfill.runtime.mqtt_link import Link

_DIMMING = ""  # its name among the sources, which no circuit can have
_log = logging.getLogger(__name__)


class SiteInputs:
    """All of a fleet's sources. Nothing here waits for a device, and `tell` is called on the daemon's thread."""

    def __init__(
        self, host: Host, config: FleetConfig, link: Link | None, tell: Callable[[MeterRead | DimmingRead], object]
    ) -> None:
        """`link` is to the fleet's broker. Without one, a link is made if a source needs it."""
        self._clock = host.clock
        self._tell = tell
        self._fault_log = FaultLog(_log)  # the operator is shown these problems by the core
        self._pollers = Pollers(host)
        self._listeners = Listeners(host, config, link)
        self._followed = SiteSources()
        self._sources: dict[str, Source] = {}

    def follow(self, sources: SiteSources) -> None:
        """Start and stop what an edit has changed, and leave the rest running."""
        if sources is self._followed:
            return
        self._followed = sources
        before = self._sources
        self._sources = sources.meters | ({_DIMMING: sources.dimming} if sources.dimming else {})
        for name, source in before.items():
            if self._sources.get(name) != source:
                (self._listeners if isinstance(source, Published) else self._pollers).remove(name)
                self._fault_log.current.pop(name, None)
        for name, source in self._sources.items():
            if before.get(name) != source:
                report = functools.partial(self._report, name)
                if isinstance(source, Published):
                    self._listeners.add(name, source, report)
                else:
                    self._pollers.add(name, source, report)
        self._listeners.close_unused()

    def take(self, event: LinkEvent) -> bool:
        """Look at an event of the fleet's link. True if it was a source's message, and so is not for the core."""
        return self._listeners.take(event)

    def step(self) -> float:
        """Do what is due, and return the monotonic time of the next step."""
        if not self._sources:
            return math.inf
        mono_s = self._clock.now().mono_s
        return min(self._pollers.step(mono_s), self._listeners.step(mono_s))

    def close(self) -> None:
        self._pollers.close()
        self._listeners.close()

    def _report(self, name: str, outcome: Outcome) -> None:
        event: MeterRead | DimmingRead
        if isinstance(outcome, Measurement):
            reading = MeterReading(outcome.amps, outcome.power_w, outcome.good_for_s, outcome.other_values)
            event = MeterRead(name, reading)
        elif isinstance(outcome, Signal):
            event = DimmingRead(outcome.active, None if outcome.limit_w is None else outcome.limit_w / 1000)
        elif name == _DIMMING:
            event = DimmingRead(None, problem=_sentence("The dimming signal", outcome))
        else:
            event = MeterRead(name, None, _sentence(f"The meter of the circuit {quoted(name)}", outcome))
        self._fault_log.report(name, event.problem)
        self._tell(event)


def _sentence(what: str, error: Exception) -> str:
    text = f"{what} cannot be read: {error}"
    return text if text.endswith((".", "?")) else f"{text}."
