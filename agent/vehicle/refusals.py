"""A car that takes no current although some is offered: when to offer again, and with how much."""

from valleyfill.model.slots import HOUR_S, Now

_REFUSAL_S = 180  # of an offer that is not taken
_RESTS_S = (300.0, 900.0, HOUR_S)  # between offers to a car that sleeps: a fresh offer is what wakes one
_RECHECKS_S = (1200.0, 2.0 * HOUR_S)  # between offers to a car that seems done, since it may only have paused
_DONE_S = 12 * HOUR_S  # and after those
_HIGHER_AMPS = (8.0, 10.0, 13.0)  # least currents that cars are known to have
_NO_ROOM_S = 900.0  # after this long with no offer at a higher current, a low one is better than none


class RefusalTracker:
    """Notices that the car refuses an offer, and times the next.

    The car may sleep, wait for its own timer, need a higher current, or be done. All but the last can end by
    themselves, so the offers go on for as long as the car needs energy.
    """

    def __init__(self, max_amps: float, least_amps: float) -> None:
        self._max_amps = max_amps
        self.count = 0  # refusals in a row by a car that does not seem done
        self.seemed_done = 0  # refusals in a row by one that does
        self.has_drawn = False  # in this stay
        self.ended_charge = False  # it stopped drawing while the offer went on, and has not drawn since
        self._was_drawing = False
        self.resting_until_s = 0.0  # nothing is offered before then
        self.least_amps = least_amps  # that is worth offering; 0 for the charger's own least
        self._given_up_amps = 0.0  # a least current that there was no room for
        self._lowest_taken_amps = max_amps  # of the offers in this stay
        self.waited_from_s = 0.0  # when it first refused a fresh offer, if it has not drawn since
        self._refused_s = 0.0
        self._hurried = False  # an offer has been made at the last moment
        self._refusing_since_s: float | None = None  # monotonic, so that a step of the clock is no refusal

    @property
    def is_sure_of_stop(self) -> bool:
        return self.seemed_done > len(_RECHECKS_S)

    def start_stay(self, least_amps: float) -> None:
        self.forget_refusals()
        self.has_drawn = False
        self.ended_charge = False
        self._was_drawing = False
        self.waited_from_s = 0.0
        self.least_amps = least_amps
        self._given_up_amps = 0.0
        self._lowest_taken_amps = self._max_amps

    def forget_refusals(self) -> None:
        self.count = 0
        self.seemed_done = 0
        self.resting_until_s = 0.0
        self._hurried = False

    def offer_again_now(self) -> None:
        """End a rest that followed a refusal. A pause that the charger needs goes on."""
        if self.count or self.seemed_done:
            self.resting_until_s = 0.0

    def offer_again_by(self, latest_s: float) -> None:
        """Shorten a rest, since the charge would no longer fit if it began after `latest_s`."""
        soonest_s = self._refused_s + _RESTS_S[1]
        if self.resting_until_s <= max(latest_s, soonest_s) or not (self.count or self.seemed_done):
            return
        # A car that has charged and stopped is awake, so one such offer is enough.
        if not (self.ended_charge and self._hurried):
            self.resting_until_s = max(latest_s, soonest_s)
            self._hurried = True

    def on_no_room(self, utc_s: float) -> bool:
        """The car is short and has no grant. True if it is time to give up asking for a higher least current."""
        if not self.least_amps or utc_s < max(self._refused_s, self.resting_until_s) + _NO_ROOM_S:
            return False
        self._given_up_amps = self.least_amps
        self.least_amps = 0.0
        return True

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

    def observe(self, drawing: bool, offered_amps: float, mono_s: float) -> bool:
        """Take one reading. True if an offer has now been refused: call `try_higher` or `rest` then."""
        self.ended_charge = not drawing and (self.ended_charge or (self._was_drawing and offered_amps > 0))
        self._was_drawing = drawing and offered_amps > 0
        if drawing:
            self.has_drawn = True
            self.count = 0
            self.seemed_done = 0
            self._hurried = False
            self.waited_from_s = 0.0
        if drawing or not offered_amps:
            self._refusing_since_s = None
            return False
        if self._refusing_since_s is None:
            self._refusing_since_s = mono_s
        if mono_s - self._refusing_since_s < _REFUSAL_S:
            return False
        self._refusing_since_s = None
        return True

    def on_taken(self, offered_amps: float) -> None:
        """The car has been drawing on this offer for longer than it takes to react."""
        self._lowest_taken_amps = min(self._lowest_taken_amps, offered_amps)
        if offered_amps >= self._given_up_amps:
            self.least_amps = max(self.least_amps, self._given_up_amps)
        self._given_up_amps = 0.0

    def try_higher(self, refused_amps: float) -> bool:
        """Raise the least current, if the refused one may have been too low for the car."""
        higher = [amps for amps in _HIGHER_AMPS if amps > refused_amps + 0.05]
        if not higher or refused_amps >= self._lowest_taken_amps - 0.05:
            return False
        self.least_amps = min(higher[0], self._lowest_taken_amps)
        return True

    def rest_no_longer_than(self, seconds: float) -> None:
        self.resting_until_s = min(self.resting_until_s, self._refused_s + seconds)

    def rest_for_good(self) -> None:
        """The car is surely done, so no recheck is needed."""
        self.resting_until_s = self._refused_s + _DONE_S

    def rest(self, utc_s: float, seems_done: bool, higher_next: bool) -> None:
        """Offer nothing for a while."""
        self._refused_s = utc_s
        if not (self.ended_charge or higher_next):
            self.waited_from_s = self.waited_from_s or utc_s - _REFUSAL_S
        if seems_done:
            rest_s = _RECHECKS_S[self.seemed_done] if self.seemed_done < len(_RECHECKS_S) else _DONE_S
            self.seemed_done += 1
        else:
            first = len(_RESTS_S) - 1 if self.ended_charge else self.count
            rest_s = _RESTS_S[0 if higher_next else min(first, len(_RESTS_S) - 1)]
            self.count += 1
        self.resting_until_s = utc_s + rest_s
