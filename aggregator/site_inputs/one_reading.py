"""Reads meters once, for a command that finds no aggregator to ask."""

import contextlib
import logging
import queue
from collections.abc import Collection

from aggregator.config import FleetConfig
from aggregator.config_meters import SiteSources
from aggregator.site_inputs import SiteInputs
from aggregator.site_meter.readings import DimmingRead, MeterRead
from valleyfill.model.errors import quoted
from valleyfill.runtime.loop import RealHost

_PATIENCE_S = 65.0  # longer than any source waits for its first value
_SECOND_TRY_S = 1.2  # one garbled answer is no verdict


def read_once(config: FleetConfig, circuits: Collection[str]) -> dict[str, MeterRead]:
    """The first reading of each circuit's meter, or else its last problem."""
    host = RealHost()
    reads: dict[str, MeterRead] = {}
    until_s = dict.fromkeys(circuits, host.clock.now().mono_s + _PATIENCE_S)

    def tell(event: MeterRead | DimmingRead) -> None:
        if isinstance(event, MeterRead) and not (event.circuit in reads and reads[event.circuit].reading):
            reads[event.circuit] = event
            wait_s = 0.0 if event.reading else _SECOND_TRY_S
            until_s[event.circuit] = min(until_s[event.circuit], host.clock.now().mono_s + wait_s)

    logging.getLogger(SiteInputs.__module__).addHandler(logging.NullHandler())  # the caller prints the problems
    with contextlib.closing(SiteInputs(host, config, None, tell)) as inputs:
        inputs.follow(SiteSources({name: config.site_sources.meters[name] for name in circuits}))
        while host.clock.now().mono_s < max(until_s.values()):
            due_s = min(inputs.step(), max(until_s.values()))
            with contextlib.suppress(queue.Empty):
                finish = host.inbox.get(timeout=max(0.0, due_s - host.clock.now().mono_s))
                assert callable(finish)
                finish()
    return {name: reads.get(name) or _unanswered(name) for name in circuits}


def _unanswered(circuit: str) -> MeterRead:
    return MeterRead(circuit, None, f"The meter of the circuit {quoted(circuit)} gave no reading. Check its url.")
