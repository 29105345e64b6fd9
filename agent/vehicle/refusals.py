"""A car that takes no current although some is offered: it is full, asleep, or at a charge limit of its own."""

from agent.settings import Settings
from agent.state import CarState, SocSource
from valleyfill.model.slots import DAY_S, HOUR_S, Now
from valleyfill.model.trips import Schedule, journeys

_REFUSAL_S = 180  # of an offer that is not taken
_RESTS_S = (300.0, 900.0, HOUR_S)  # between offers to a car that sleeps: a fresh offer is what wakes one
_NEARLY_FULL = 0.85
_SURELY_FULL = 0.95
_RECHECKS_S = (1200.0, 2.0 * HOUR_S)  # between offers to a car that seems full, since it may only have paused


class RefusalTracker:
    """Notices that the car refuses an offer, and decides whether it is full or when to offer again."""

    def __init__(self, settings: Settings, state: CarState) -> None:
        self._settings = settings
        self._state = state
        self.count = 0  # refusals in a row by a car that does not seem full
        self.seemed_full = 0  # refusals in a row by one that does
        self.has_drawn = False  # in this stay
        self.resting_until_s = 0.0  # nothing is offered before then
        self._full_until_s = 0.0
        self._refusing_since_s: float | None = None  # monotonic, so that a step of the clock is no refusal

    @property
    def counts_as_full(self) -> bool:
        """Whether the car is taken to be full until the next offer. The stored state of charge is left as it was."""
        return bool(self._full_until_s)

    def start_stay(self) -> None:
        self.forget_refusals()
        self.forget_seeming_full()
        self.has_drawn = False

    def forget_refusals(self) -> None:
        self.count = 0
        self.resting_until_s = 0.0

    def forget_seeming_full(self) -> None:
        self.seemed_full = 0
        self._full_until_s = 0.0

    def offer_again_now(self) -> None:
        """End a rest that followed a refusal. A pause that the charger needs goes on."""
        if self.count:
            self.resting_until_s = 0.0

    def on_charger_fault(self) -> None:
        """Time in which the charger gives nothing is not the car's refusal."""
        self._refusing_since_s = None

    def on_charger_pause(self, resume_mono_s: float, now: Now) -> bool:
        """Rest for as long as the charger must pause. True if that makes the rest longer."""
        until_s = now.utc_s + resume_mono_s - now.mono_s
        if resume_mono_s <= now.mono_s or self.resting_until_s >= until_s - 1:
            return False
        self.resting_until_s = until_s
        return True

    def observe(self, drawing: bool, offered_amps: float, schedule: Schedule, now: Now) -> bool:
        """Take one reading of the charger. True if the plan must follow at once."""
        no_longer_full = self.counts_as_full and (drawing or now.utc_s >= self._full_until_s)
        if no_longer_full:
            self._full_until_s = 0.0
        if drawing:
            self.has_drawn = True
            self.count = 0
            self.seemed_full = 0
        if drawing or self.counts_as_full or not offered_amps or not self._state.plugged:
            self._refusing_since_s = None
            return no_longer_full
        if self._refusing_since_s is None:
            self._refusing_since_s = now.mono_s
        if now.mono_s - self._refusing_since_s < _REFUSAL_S:
            return no_longer_full
        self._refusing_since_s = None
        if self._may_be_full():
            self._count_as_full(now.utc_s)
        else:
            self._rest(schedule, now.utc_s)
        return True

    def _may_be_full(self) -> bool:
        """A car that stops far below full has met a limit of its own, which says nothing about its battery."""
        nearly_full = self._state.soc_kwh >= _NEARLY_FULL * self._settings.battery.capacity_kwh
        return self.has_drawn and (self._state.source == SocSource.UNKNOWN or nearly_full)

    def _count_as_full(self, utc_s: float) -> None:
        """For a while at first, and for good once the rechecks are used up or there is little doubt."""
        state = self._state
        capacity_kwh = self._settings.battery.capacity_kwh
        if self.seemed_full < len(_RECHECKS_S) and state.soc_kwh < _SURELY_FULL * capacity_kwh:
            self._full_until_s = utc_s + _RECHECKS_S[self.seemed_full]
            self.seemed_full += 1
        else:
            state.soc_kwh = capacity_kwh
            state.source = SocSource.CAR
            self.seemed_full = 0

    def _rest(self, schedule: Schedule, utc_s: float) -> None:
        """Offer nothing for a while. After the last try, that is until the next departure."""
        # A car that has charged and stopped is awake, so a single further offer is enough.
        rests_s = _RESTS_S[-1:] if self.has_drawn else _RESTS_S
        if self.count < len(rests_s):
            self.resting_until_s = utc_s + rests_s[self.count]
        else:
            ahead = journeys(schedule, self._settings.zone, utc_s, utc_s + DAY_S)
            self.resting_until_s = next((j.leave_s for j in ahead if j.leave_s > utc_s), utc_s + DAY_S)
        self.count += 1
