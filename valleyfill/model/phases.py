"""How a vehicle's watts become amps on its charger's phases. Only a fleet with circuits needs to know."""

from dataclasses import dataclass, replace

ALL_THREE = (1, 2, 3)
_W_PER_AMP = (50.0, 2000.0)


@dataclass(frozen=True, slots=True)
class PhaseUse:
    """The phases that a booking is for. Which of the site's lines they are is the operator's word."""

    w_per_amp: float
    wired_w_per_amp: float  # on all that the charger has, as for a failsafe reserve
    shown: tuple[int, ...] = ()  # those that a meter has shown the car to use; none until then, which books them all
    may_show_fewer: bool = False  # a few minutes of charging could free some
    # Under a site meter: it keeps to its safe share without a live limit, and its charger stops soon without its agent.
    obeys_live_limit: bool = False

    def __post_init__(self) -> None:
        least, most = _W_PER_AMP
        if not (least <= self.w_per_amp <= most and least <= self.wired_w_per_amp <= most):
            raise ValueError("the watts for each amp are out of range")
        if self.shown != tuple(phase for phase in ALL_THREE if phase in self.shown):
            raise ValueError("the phases are not some of 1, 2 and 3, in order")

    def covers(self, other: "PhaseUse") -> bool:
        """Whether a current that was granted for these phases may flow on the other's.

        One that was granted for a car that has shown all three counts as balanced, and so covers no other.
        """
        if not self.shown or self.shown == other.shown:
            return True
        return self.shown != ALL_THREE and bool(other.shown) and set(other.shown) <= set(self.shown)

    def held_to(self, other: "PhaseUse") -> "PhaseUse":
        """What is left of a grant for these phases, once the aggregator counts it for the other's."""
        return replace(self, shown=other.shown, w_per_amp=max(self.w_per_amp, other.w_per_amp))

    def plainest(self, balance_counts: bool) -> "PhaseUse":
        """Without the phases that were shown, if they are all that are wired. A grant then holds for any car."""
        is_all = self.w_per_amp >= self.wired_w_per_amp
        return replace(self, shown=()) if is_all and not (balance_counts and self.shown == ALL_THREE) else self

    def is_counted_as(self, other: "PhaseUse") -> bool:
        return replace(self, may_show_fewer=other.may_show_fewer) == other
