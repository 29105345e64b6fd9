"""The power that a charger can give, what it would give without its agent, and the seconds lost at slot edges."""

import math
from dataclasses import dataclass, replace

from valleyfill.model.slots import MAX_POWER_W, PowerSchedule


@dataclass(frozen=True, slots=True)
class Limits:
    """The powers that a charger can give, and how early it must turn down.

    It gives 0, or `min_w` to `max_w` in multiples of `step_w`, each rounded up to whole watts. Power rises `lag_s`
    after a slot's edge and falls `lead_s` before one.
    """

    min_w: int
    max_w: int
    step_w: float = 1.0
    lag_s: float = 0.0
    lead_s: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.min_w <= self.max_w <= MAX_POWER_W and self.max_w > 0 and self.step_w >= 1):
            raise ValueError("power limits are out of range")
        if not (0 <= self.lag_s <= 300 and 0 <= self.lead_s <= 300):
            raise ValueError("edge times are out of range")

    def round_down_w(self, watts: float) -> int:
        """The most that the charger can give within `watts`."""
        if watts >= self.max_w:
            return self.max_w
        if watts < self.min_w or watts <= 0:
            return 0
        return max(self.min_w, whole_w(math.floor((int(watts) + 1e-6) / self.step_w) * self.step_w))

    def held_to(self, power: PowerSchedule, watts: float) -> PowerSchedule:
        """What the charger gives of a power schedule, if it may never pass `watts`."""
        most_w = self.round_down_w(whole_w(watts))
        return {slot: min(each_w, most_w) for slot, each_w in power.items() if most_w}

    def round_up_w(self, watts: float) -> int:
        """The least that the charger can give to reach `watts`."""
        below_w = self.round_down_w(whole_w(watts))
        if below_w >= watts - 1e-6:
            return below_w
        return min(self.max_w, max(self.min_w, whole_w(math.ceil(watts / self.step_w) * self.step_w)))


@dataclass(frozen=True, slots=True)
class FailsafeDraw:
    """What a charger would go on giving if its agent died, from a slot on and with no end."""

    fixed_w: int = 0  # whatever it was last told: a failsafe current, or the one that it boots with
    left_on_w: int = 0  # with no watchdog, the highest setpoint that the agent would like to give
    from_slot: int = 0

    def __post_init__(self) -> None:
        if max(self.fixed_w, self.left_on_w) > MAX_POWER_W:
            raise ValueError("a failsafe power is out of range")

    @property
    def most_w(self) -> int:
        return max(self.fixed_w, self.left_on_w)


@dataclass(frozen=True, slots=True)
class FailsafeReserve:
    """The power that the ledger sets aside for a `FailsafeDraw`.

    A vehicle counts for the larger of its failsafe reserve and its grant.
    """

    watts: int = 0
    from_slot: int = 0
    fallback_w: int | None = None  # the part that a live agent may draw as its standing fallback, if it has one

    def __post_init__(self) -> None:
        if self.watts > MAX_POWER_W:
            raise ValueError("a failsafe power is out of range")

    def at(self, slot: int) -> int:
        return self.watts if slot >= self.from_slot else 0

    def covers(self, other: "FailsafeReserve") -> bool:
        if (other.fallback_w or 0) > (self.fallback_w or 0):
            return False
        return not other.watts or self.at(other.from_slot) >= other.watts

    def with_fallback(self, wished_w: int) -> "FailsafeReserve":
        """With its fallback named, and within its watts. Release 0.1 named none, and granted all that those held."""
        if not self.watts or (self.fallback_w is None and not wished_w):
            return self
        return replace(self, fallback_w=min(wished_w if self.fallback_w is None else self.fallback_w, self.at(0)))


NO_RESERVE = FailsafeReserve()
NO_DRAW = FailsafeDraw()


def whole_w(watts: float) -> int:
    """Rounded up to whole watts, ignoring floating-point noise."""
    return math.ceil(watts - 1e-6)


def allowed_w(power: PowerSchedule, slot_s: int, utc_s: float, lag_s: float, lead_s: float) -> int:
    """What may be drawn at one instant. Near an edge it is the lower of both sides, so two cars never overlap."""
    slot, into_s = divmod(utc_s, slot_s)
    watts = power.get(int(slot), 0)
    if into_s < lag_s:
        watts = min(watts, power.get(int(slot) - 1, 0))
    if into_s >= slot_s - lead_s:
        watts = min(watts, power.get(int(slot) + 1, 0))
    return watts


def slot_kwh(power: PowerSchedule, slot: int, slot_s: int, limits: Limits, from_s: float, until_s: float) -> float:
    """The energy that a power schedule yields in one slot between two instants, less the seconds lost at its edges."""
    watts = power[slot]
    edge_s = slot * slot_s
    start_s = max(from_s, edge_s)
    end_s = min(until_s, edge_s + slot_s)
    if end_s <= start_s:
        return 0.0
    joules = watts * (end_s - start_s)
    if from_s < edge_s and (rise_w := watts - power.get(slot - 1, 0)) > 0:
        joules -= rise_w * max(0.0, min(end_s, edge_s + limits.lag_s) - start_s)
    if (fall_w := watts - power.get(slot + 1, 0)) > 0:
        joules -= fall_w * max(0.0, end_s - max(start_s, edge_s + slot_s - limits.lead_s))
    return max(0.0, joules) / 3.6e6
