"""Notices when the aggregator's clock is no longer the one that its vehicles were given."""

from dataclasses import dataclass, replace
from typing import ClassVar

from aggregator.operator.caps_and_prices import Inputs
from valleyfill.model.slots import Now
from valleyfill.model.tables import Table

_STEP_S = 0.5  # NTP slews the monotonic clock too, so only a step parts the two
_PATIENCE_S = 300.0  # for NTP, after a reboot


@dataclass(frozen=True, slots=True)
class ClockEpoch:
    """An unbroken run of the clock. The field names are the format in which it is stored."""

    TAG: ClassVar[str] = "era"
    number: int = 0
    boot_id: str = ""
    offset_s: float = 0.0  # from the monotonic clock of that boot
    synchronised: bool = True


@dataclass(frozen=True, slots=True)
class Step:
    by_s: float | None  # None if nobody can tell


class FleetClock:
    def __init__(self, stored: ClockEpoch | None, boot_id: str, synchronised: bool, now: Now) -> None:
        self.synchronised = synchronised
        self._boot_id = boot_id
        self.clock_epoch = stored or ClockEpoch(int(now.utc_s) + 1, boot_id, now.utc_s - now.mono_s, synchronised)
        self._rebooted = stored is not None and not (boot_id and stored.boot_id == boot_id)
        self.patience_s = now.mono_s + _PATIENCE_S

    @property
    def in_doubt(self) -> bool:
        """The machine has rebooted and waits for NTP. Until then no time and no grant may be given out."""
        return self._rebooted

    def check(self, now: Now) -> Step | None:
        clock_epoch = self.clock_epoch
        offset_s = now.utc_s - now.mono_s
        if self._rebooted and clock_epoch.synchronised and not self.synchronised and now.mono_s < self.patience_s:
            return None
        if self._rebooted:
            self._rebooted = False
            step = None if clock_epoch.synchronised and self.synchronised else Step(None)
        elif abs(offset_s - clock_epoch.offset_s) > _STEP_S:
            step = Step(offset_s - clock_epoch.offset_s)
        else:
            if clock_epoch.synchronised != self.synchronised:
                self.clock_epoch = replace(clock_epoch, synchronised=self.synchronised)
            return None
        number = max(clock_epoch.number + 1, int(now.utc_s)) if step else clock_epoch.number
        self.clock_epoch = ClockEpoch(number, self._boot_id, offset_s, self.synchronised)
        return step


def keeping_caps(inputs: Inputs, was_s: float, utc_s: float) -> Inputs:
    """A cap that was pushed "from now" stays in force when the clock goes back to before that."""
    layers = []
    for layer in inputs.pushed_caps:
        if (spans := layer.table.spans) and utc_s < spans[0].start_s <= was_s < spans[0].end_s:
            layer = replace(layer, table=Table((replace(spans[0], start_s=utc_s), *spans[1:])))
        layers.append(layer)
    return replace(inputs, pushed_caps=tuple(layers))
