"""What a grid operator's dimming signal does to the cap, and the lines that it leaves in the log of pushes."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import tzinfo

from aggregator.ledger.ledger import Ledger
from aggregator.operator.fleet_power import FleetPower
from aggregator.operator.in_force import InForce
from aggregator.operator.kept_records import DIMMING, Dimmed
from aggregator.operator.push_results import LoggedPush
from aggregator.site_meter.readings import DimmingRead
from valleyfill.model.slots import HOUR_S
from valleyfill.parsing.text import iso

_AHEAD_S = 2 * HOUR_S  # bookings after this stay, since the signal will most likely have ended
_UNREADABLE_S = 60.0  # a signal keeps its last state for this long, and then dims
_RECALLS_WITHIN_S = 60.0  # after this the power counts, whether or not it has fallen
_CONFIRMED_WITHIN_S = 10.0
_COUNT_S = 10.0  # between counts of the vehicles
_SAVE_S = 300.0  # between saves of the power that has flowed
_UNWATCHED_S = 5.0  # a shorter gap in the figures is not worth a sentence
_DEVICE_KW = 4.2
_NOT_READ_YET = "The dimming signal has not been read yet."


def paragraph_14a_kw(vehicles: int) -> float:
    """What so many chargers under one manager may keep, by the rules on paragraph 14a of Germany's EnWG."""
    simultaneity = max(0.45, 0.9 - 0.05 * vehicles)
    return round(_DEVICE_KW * (1 + max(0, vehicles - 1) * simultaneity), 3)


class Dimming:
    """Follows the signal. While it is active, the inputs in force hold a `Dimmed`, which outlasts a restart."""

    def __init__(
        self, ledger: Ledger, in_force: InForce, power: FleetPower, vehicles: Callable[[], int], zone: tzinfo
    ) -> None:
        self._ledger = ledger
        self._in_force = in_force
        self._power = power
        self._vehicles = vehicles
        self._zone = zone
        self._dimmed = in_force.inputs.dimmed  # ahead of the saved one by the latest power
        self._signal: DimmingRead | None = None  # the last that could be read
        self._lost_s: float | None = None
        self._problem = ""
        self._formula_kw = _DEVICE_KW
        self._counted_s = -math.inf
        self._began_s = -math.inf  # these three are monotonic
        self._watched_s = ledger.now.mono_s
        self._saved_s = ledger.now.mono_s
        # A crash may have come between saving its start and logging that.
        self._log = [self._start_line(self._dimmed)] if self._dimmed else []

    def configure(self) -> None:
        """Call it once the config is in force. A signal that is new gets its time to be read."""
        if not self._in_force.config.dims:
            self._signal = None
            self._lost_s = None
        elif self._signal is None and self._lost_s is None:
            self.on_read(DimmingRead(None, problem=_NOT_READ_YET))
        self.follow()

    def on_read(self, event: DimmingRead) -> None:
        """Call `follow` after."""
        if event.active is not None:
            self._signal = event
            self._lost_s = None
            self._problem = ""
            return
        self._problem = event.problem or "The dimming signal cannot be read."
        if self._lost_s is None:
            self._lost_s = self._ledger.now.mono_s

    def follow(self) -> bool:
        """Call it whenever time has passed, before the power or the signal changes. True if the cap has changed."""
        now = self._ledger.now
        self._watch()
        before = self._dimmed
        kw = self._wanted_kw()
        if before and kw != before.kw:
            self._log.append(self._end_line(before, kw))
            self._dimmed = None
        if kw is not None and self._dimmed is None:
            self._dimmed = Dimmed(now.utc_s, kw, unreadable=self._is_lost and not self._was_active)
            self._began_s = now.mono_s
            self._log.append(self._start_line(self._dimmed))
        if self._dimmed:
            slot_s = self._ledger.grid.slot_s
            until_s = float(self._ledger.first * slot_s + _AHEAD_S + slot_s)
            self._dimmed = replace(self._dimmed, until_s=until_s)
        return self._put_in_force()

    def due_s(self) -> float:
        timers = [math.inf]
        if self._lost_s is not None and not self._is_lost:
            timers.append(self._lost_s + _UNREADABLE_S)
        if self._dimmed:
            timers.append(self._ledger.now.mono_s + _COUNT_S)
        return min(timers)

    def take_log(self) -> list[LoggedPush]:
        """Call it once the inputs are saved."""
        log = self._log
        self._log = []
        return log

    def warning(self) -> str:
        if not self._in_force.config.dims or self._lost_s is None:
            return ""
        if self._is_lost and self._dimmed:
            effect = f"Until it is read, the fleet is dimmed to {self._dimmed.kw:g} kW."
        elif self._problem == _NOT_READ_YET:
            return ""
        else:
            effect = "The fleet stays dimmed." if self._dimmed else "If that lasts for a minute, the fleet is dimmed."
        return f"{self._problem} {effect}"

    @property
    def _is_lost(self) -> bool:
        return self._lost_s is not None and self._ledger.now.mono_s >= self._lost_s + _UNREADABLE_S

    @property
    def _was_active(self) -> bool:
        return bool(self._signal and self._signal.active)

    def _wanted_kw(self) -> float | None:
        config = self._in_force.config
        signal = self._signal
        mono_s = self._ledger.now.mono_s
        if not config.dims:
            return None
        if signal is None and self._dimmed and not self._dimmed.unreadable:
            return self._dimmed.kw  # from before a restart, and perhaps the signal's own figure
        if not (self._was_active or self._is_lost or (signal is None and self._dimmed)):
            return None
        if signal and signal.active and signal.limit_kw is not None and 0 <= signal.limit_kw < math.inf:
            return signal.limit_kw
        if config.dimming_kw is not None:
            return config.dimming_kw
        if self._dimmed is None or mono_s >= self._counted_s + _COUNT_S:
            self._counted_s = mono_s
            self._formula_kw = paragraph_14a_kw(self._vehicles())
        return self._formula_kw

    def _watch(self) -> None:
        """Add the power that has flowed since the last look."""
        mono_s = self._ledger.now.mono_s
        from_s = self._watched_s
        self._watched_s = mono_s
        if (dimmed := self._dimmed) is None or mono_s <= from_s:
            return
        watts = self._power.watts
        if dimmed.recalls_s is None:
            # A car that was just being turned up may pass the cap until it has confirmed its recall.
            if watts > dimmed.kw * 1000 or self._awaits_confirmations(mono_s):
                from_s = max(from_s, self._began_s + _RECALLS_WITHIN_S)
            if mono_s <= from_s:
                return
            dimmed = replace(dimmed, recalls_s=min(_RECALLS_WITHIN_S, from_s - self._began_s))
            self._log.append(self._start_line(dimmed))
        self._dimmed = replace(
            dimmed,
            watched_s=dimmed.watched_s + mono_s - from_s,
            joules=dimmed.joules + watts * (mono_s - from_s),
            most_w=max(dimmed.most_w, watts),
        )

    def _awaits_confirmations(self, mono_s: float) -> bool:
        ledger = self._ledger
        return mono_s < self._began_s + _CONFIRMED_WITHIN_S and ledger.first in ledger.headroom.overloads_w()

    def _put_in_force(self) -> bool:
        in_force = self._in_force
        new = self._dimmed
        old = in_force.inputs.dimmed
        mono_s = self._ledger.now.mono_s
        if (new and (new.since_s, new.cap)) != (old and (old.since_s, old.cap)):
            self._saved_s = mono_s
            in_force.apply(replace(in_force.inputs, dimmed=new))
            return True
        if new and old:
            # Each save writes all prices too. A restart must not hide that the cap was passed, though.
            has_passed = new.most_w > max(old.most_w, new.kw * 1000)
            if new.recalls_s != old.recalls_s or mono_s >= self._saved_s + (_COUNT_S if has_passed else _SAVE_S):
                self._saved_s = mono_s
                in_force.keep(replace(in_force.inputs, dimmed=new))
        return False

    def _start_line(self, dimmed: Dimmed) -> LoggedPush:
        cause = ", since the signal could not be read" if dimmed.unreadable else ""
        message = f"Dimming to {dimmed.kw:g} kW began{cause}. {_recalls(dimmed)}"
        return LoggedPush(dimmed.since_s, f"began {dimmed.kw}", "dimming", DIMMING, True, message.strip())

    def _end_line(self, dimmed: Dimmed, next_kw: float | None) -> LoggedPush:
        utc_s = self._ledger.now.utc_s
        ended = "ended" if next_kw is None else f"gave way to {next_kw:g} kW"
        seconds = max(0.0, utc_s - dimmed.since_s)
        sentences = [
            f"Dimming to {dimmed.kw:g} kW {ended}, {seconds / 60:.1f} min after {iso(dimmed.since_s, self._zone)}.",
            _recalls(dimmed) or "The power had yet to fall.",
        ]
        if dimmed.watched_s:
            mean_kw = dimmed.joules / dimmed.watched_s / 1000
            sentences.append(
                f"From then on it was {dimmed.most_w / 1000:.2f} kW at most, and {mean_kw:.2f} kW on average."
            )
            if (unwatched_s := seconds - dimmed.watched_s - (dimmed.recalls_s or 0.0)) > _UNWATCHED_S:
                sentences.append(f"That leaves out {unwatched_s / 60:.1f} min around a restart or a step of the clock.")
        return LoggedPush(utc_s, f"ended {dimmed.kw}", "dimming", DIMMING, True, " ".join(sentences))


def _recalls(dimmed: Dimmed) -> str:
    if dimmed.recalls_s is None:
        return ""
    if dimmed.recalls_s >= _RECALLS_WITHIN_S:
        return f"The chargers' power was not seen to fall under that within {_RECALLS_WITHIN_S:g} s."
    return f"The chargers' power was under that after {dimmed.recalls_s:.1f} s."
