"""Polls each device off the daemon's thread, and apart from the others, so that a silent one delays nothing."""

import functools
import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace

from firmware_bridge.site_meters.buses import Buses
from firmware_bridge.site_meters.dimming import Contact
from firmware_bridge.site_meters.measurement import Measurement, MeterError, Outcome, Polled, outcome
from firmware_bridge.site_meters.models import PolledMeter, open_device, serial_port
from valleyfill.model.errors import InputError
from valleyfill.runtime.loop import Host

_HIDDEN_PORT = "Under systemd, the unit needs PrivateDevices=no and SupplementaryGroups=dialout"
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Poller:
    setup: PolledMeter | Contact
    device: Polled
    report: Callable[[Outcome], None]
    due_s: float = -math.inf  # infinite while a poll is under way
    removed: bool = False
    has_crashed: bool = False


class Pollers:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._buses = Buses()
        self._pollers: dict[str, _Poller] = {}

    def add(self, name: str, setup: PolledMeter | Contact, report: Callable[[Outcome], None]) -> None:
        self._pollers[name] = _Poller(setup, open_device(setup, self._buses, self._mono_s), report)

    def remove(self, name: str) -> None:
        poller = self._pollers.pop(name)
        poller.removed = True
        if poller.due_s < math.inf:
            self._close(poller)

    def step(self, mono_s: float) -> float:
        for poller in self._pollers.values():
            if mono_s >= poller.due_s:
                poller.due_s = math.inf
                self._host.in_background(functools.partial(self._poll, poller, mono_s))
        return min((poller.due_s for poller in self._pollers.values()), default=math.inf)

    def close(self) -> None:
        for name in list(self._pollers):
            self.remove(name)

    def _mono_s(self) -> float:
        return self._host.clock.now().mono_s

    def _close(self, poller: _Poller) -> None:
        def work() -> Callable[[], None]:
            poller.device.close()  # it may wait for another device on its line
            return lambda: None

        self._host.in_background(work)

    def _poll(self, poller: _Poller, started_s: float) -> Callable[[], None]:
        """Runs off the daemon's thread."""
        found = _outcome(poller)
        done_s = self._mono_s()

        def finish() -> None:
            if poller.removed:
                self._close(poller)
                return
            # After a failure it rests, which leaves a shared line to the others.
            poller.due_s = (done_s if isinstance(found, MeterError) else started_s) + poller.device.poll_s
            if found is not None and (aged := _less_age(found, self._mono_s() - done_s)) is not None:
                poller.report(aged)

        return finish


def _outcome(poller: _Poller) -> Outcome | None:
    try:
        found = outcome(poller.device)
    except InputError as error:
        return MeterError(str(error))
    except Exception:
        # Whatever it was, the core must hear that the device is lost, and the polls must go on.
        if not poller.has_crashed:
            _log.exception("A driver failed")
        poller.has_crashed = True
        poller.device.close()
        return MeterError("its driver failed: see the aggregator's log")
    port = serial_port(poller.setup) if isinstance(found, MeterError) and "INVOCATION_ID" in os.environ else None
    if port and not os.access(port.target, os.R_OK):
        return MeterError(f"{found} {_HIDDEN_PORT}" if str(found).endswith("?") else f"{found}. {_HIDDEN_PORT}")
    return found


def _less_age(found: Outcome, age_s: float) -> Outcome | None:
    """A measurement that has waited for a busy daemon stands for so much less. None if it has lapsed."""
    if not isinstance(found, Measurement):
        return found
    return replace(found, good_for_s=found.good_for_s - age_s) if age_s < found.good_for_s else None
