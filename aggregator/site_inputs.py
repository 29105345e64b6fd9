"""Polls the site meters off the daemon's thread, and turns what they say into events."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from aggregator.config import FleetConfig
from aggregator.site_meter.readings import DimmingRead, MeterRead, MeterReading
from firmware_bridge.charger import ChargerError
from firmware_bridge.site_meters.buses import Buses
from firmware_bridge.site_meters.measurement import SiteMeter
from firmware_bridge.site_meters.models import PolledMeter, open_meter
from valleyfill.runtime.loop import Host


@dataclass(slots=True)
class _Polled:
    setup: PolledMeter
    driver: SiteMeter
    due_s: float = -math.inf


class SiteInputs:
    def __init__(self, host: Host, tell: Callable[[MeterRead | DimmingRead], object]) -> None:
        self._host = host
        self._tell = tell
        self._buses = Buses()
        self._polled: dict[str, _Polled] = {}

    def follow(self, config: FleetConfig) -> None:
        self._polled = {name: _Polled(setup, open_meter(setup, self._buses)) for name, setup in config.meters.items()}

    def step(self, mono_s: float) -> float:
        for name, polled in self._polled.items():
            if mono_s >= polled.due_s:
                polled.due_s = math.inf
                self._host.in_background(functools.partial(self._poll, name, polled, mono_s))
        return min((polled.due_s for polled in self._polled.values()), default=math.inf)

    def close(self) -> None:
        for polled in self._polled.values():
            polled.driver.close()

    def _poll(self, name: str, polled: _Polled, started_s: float) -> Callable[[], None]:
        try:
            new = polled.driver.poll()
            event = new and MeterRead(name, MeterReading(new.amps, new.power_w, new.good_for_s, new.other_values))
        except ChargerError as error:
            event = MeterRead(name, None, f'The meter of the circuit "{name}" cannot be read: {error}.')

        def finish() -> None:
            polled.due_s = started_s + polled.driver.poll_s
            if event:
                self._tell(event)

        return finish
