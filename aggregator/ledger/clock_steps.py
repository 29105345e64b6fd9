"""Notices when the aggregator's clock is no longer the one that its vehicles were given."""

from dataclasses import dataclass, replace
from typing import ClassVar

from valleyfill.model.slots import Now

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
class ClockStep:
    """The clock has jumped."""

    by_s: float | None  # None if nobody can tell


class FleetClock:
    """Compares the wall clock with the monotonic one, and starts a new clock epoch whenever the two part."""

    def __init__(self, stored: ClockEpoch | None, boot_id: str, synchronised: bool, now: Now) -> None:
        self._synchronised = synchronised
        self._boot_id = boot_id
        self.clock_epoch = stored or ClockEpoch(int(now.utc_s) + 1, boot_id, now.utc_s - now.mono_s, synchronised)
        self._rebooted = stored is not None and not (boot_id and stored.boot_id == boot_id)
        self._patience_s = now.mono_s + _PATIENCE_S

    @property
    def in_doubt(self) -> bool:
        """The machine has rebooted and waits for NTP. Until then no time and no grant may be given out."""
        return self._rebooted

    def set_synchronised(self, synchronised: bool) -> None:
        """Whether the kernel says that NTP has set the clock."""
        self._synchronised = synchronised

    def check(self, now: Now) -> ClockStep | None:
        clock_epoch = self.clock_epoch
        offset_s = now.utc_s - now.mono_s
        if self._rebooted and clock_epoch.synchronised and not self._synchronised and now.mono_s < self._patience_s:
            return None
        if self._rebooted:
            self._rebooted = False
            step = None if clock_epoch.synchronised and self._synchronised else ClockStep(None)
        elif abs(offset_s - clock_epoch.offset_s) > _STEP_S:
            step = ClockStep(offset_s - clock_epoch.offset_s)
        else:
            if clock_epoch.synchronised != self._synchronised:
                self.clock_epoch = replace(clock_epoch, synchronised=self._synchronised)
            return None
        number = max(clock_epoch.number + 1, int(now.utc_s)) if step else clock_epoch.number
        self.clock_epoch = ClockEpoch(number, self._boot_id, offset_s, self._synchronised)
        return step
