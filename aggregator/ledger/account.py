"""What the ledger knows of one installation of a vehicle.

An account has up to three power schedules:

- its *grant*, which the vehicle has been or is about to be told;
- what it *holds*: the most that it may still be drawing, under this grant or any that it has not confirmed giving up;
- a *pending grant*, which comes once others have confirmed giving up the power for it.

A charger that would go on without its agent also has a *failsafe reserve*, which is granted, held and pending in the
same way but has no end. In each slot the account counts for the larger of its reserve and its power. `reserves.py` says
against which limits.
"""

import operator
from dataclasses import dataclass, field, fields
from typing import ClassVar, NamedTuple

from aggregator.ledger.reserves import Reserves
from valleyfill.model.limits import NO_DRAW, NO_RESERVE, FailsafeDraw, FailsafeReserve, Limits, whole_w
from valleyfill.model.needs import Needs
from valleyfill.model.phases import PhaseUse
from valleyfill.model.slots import Booking, PowerSchedule
from valleyfill.protocol.messages import Stamp

Key = tuple[str, str]


@dataclass(frozen=True, slots=True)
class LastWord:
    """What an agent's last status said of its situation. It is stored, since the broker may lose that status."""

    mounted: str = ""
    plugged: bool = False
    to_charge: bool | None = None
    in_control: bool = True  # its charger answers, and nothing else controls it


@dataclass(frozen=True, slots=True)
class Silence:
    """How things stood when an agent fell silent. An account's own needs move on, as if it drew its grant."""

    since_s: float
    needs: Needs
    to_charge: bool  # by those needs, if the car was plugged in
    booked_from_s: float | None = None  # the start of its first booking for a later stay


class Turn(NamedTuple):
    """A car's place among chargers that take turns with their failsafe reserves. See `allocation/turns.py`."""

    is_promised: bool  # its driver has been told that it will or should be ready, so it goes before others
    comes: bool  # it is served in time if all keep to their turns
    most_w: PowerSchedule  # in the slots of its stay, if it must hand its reserve on


NO_RESERVES = Reserves()
NO_TURN = Turn(False, False, {})


@dataclass(eq=False, slots=True)
class Entry:
    """What is stored of an account. The field names are the format of the ledger's rows."""

    TAG: ClassVar[str] = "entry"
    vehicle: str
    installation: str
    stamp: Stamp = field(default_factory=Stamp)
    seq: int = 0
    cluster: int = 0
    needs: Needs = field(default_factory=lambda: Needs(0.0, 0.0, 0.0))
    limits: Limits = field(default_factory=lambda: Limits(0, 1_000_000))
    grant: Booking = field(default_factory=Booking)
    held: PowerSchedule = field(default_factory=dict)
    confirm_owed: bool = False
    failsafe_draw: FailsafeDraw = field(default=NO_DRAW, metadata={"key": "unattended"})  # as the agent says
    failsafe: FailsafeReserve = field(default=NO_RESERVE, metadata={"key": "floor"})
    held_failsafes: tuple[FailsafeReserve, ...] = field(default=(), metadata={"key": "held_floors"})
    fallback_w: int = 0  # as the operator wishes it; it is booked as part of the failsafe reserve
    known: Stamp = field(default_factory=Stamp)  # the last grant that the vehicle is known to have had: see `lacks`
    last_word: LastWord = LastWord()
    silence: Silence | None = None
    phases: PhaseUse | None = None  # that its power is for, in a fleet with circuits
    safe_amps: float | None = None  # its safe share; None under no site meter
    held_safe_amps: float = 0.0  # the largest that it may still be going by
    promise: str = ""  # what its driver has been told in this stay, where chargers take turns: see `turns.py`


_stored = operator.attrgetter(*(column.name for column in fields(Entry)))


@dataclass(eq=False, slots=True)
class Account(Entry):
    """An entry, with what is known only while the aggregator runs. Only the ledger changes one."""

    online: bool = True  # until the broker says otherwise
    owed_since_s: float = 0.0
    pending_grant: Booking | None = None
    pending_since_s: float = 0.0
    missing_kwh: float = 0.0
    pending_failsafe: FailsafeReserve = NO_RESERVE
    reserves: Reserves = NO_RESERVES  # the held ones, as the headroom counts them
    failsafe_room_w: int | None = None  # see `Grant`
    turn: Turn = NO_TURN
    moves: float = 0.0  # of its firm energy for other vehicles, fading with time
    moved_s: float = 0.0
    key: Key = field(init=False)

    def __post_init__(self) -> None:
        self.key = self.vehicle, self.installation
        self._name_fallbacks()

    @classmethod
    def of(cls, entry: Entry) -> "Account":
        return cls(*_stored(entry))

    @property
    def plan(self) -> Booking:
        """The grant that it will have once any pending one has been given."""
        return self.pending_grant or self.grant

    @property
    def least_failsafe_w(self) -> int:
        """The smallest failsafe reserve with which its car may charge at all."""
        return max(self.failsafe_draw.fixed_w, min(self.failsafe_draw.left_on_w, self.limits.min_w))

    @property
    def booked_fallback_w(self) -> int:
        return self.round_down_reserve_w(min(self.fallback_w, self.failsafe.fallback_w or 0))

    def round_down_reserve_w(self, watts: int) -> int:
        """To the charger's steps. A reserve is for all wired phases, though the limits may be for a car on fewer."""
        share = min(1.0, self.phases.w_per_amp / self.phases.wired_w_per_amp) if self.phases else 1.0
        return min(watts, whole_w(self.limits.round_down_w(whole_w(watts * share)) / share)) if watts > 0 else 0

    def lacks(self, stamp: Stamp) -> bool:
        """Whether a vehicle holds a grant that this ledger has no record of, because it was lost or restored.

        That is so if this account has granted nothing, if the stamp is ahead of the account's, or if it is of an
        earlier epoch and yet newer than the last one known from then.
        """
        never_granted = self.stamp.revision == 0 and stamp not in (Stamp(), self.stamp)
        return never_granted or stamp > self.stamp or (stamp > self.known and stamp.epoch < self.stamp.epoch)

    def entry(self) -> Entry:
        return Entry(*_stored(self))

    def restore(self, saved: Entry) -> None:
        for column in fields(Entry):
            setattr(self, column.name, getattr(saved, column.name))
        self.pending_grant = None
        self.pending_failsafe = NO_RESERVE
        self._name_fallbacks()

    def _name_fallbacks(self) -> None:
        if self.fallback_w:
            self.failsafe = self.failsafe.with_fallback(self.fallback_w)
            self.held_failsafes = tuple(held.with_fallback(self.fallback_w) for held in self.held_failsafes)
