"""A simulated car on a charger's cable."""

from dataclasses import dataclass


@dataclass(slots=True)
class Car:
    """A car that draws what the pilot allows until it has taken `space_kwh`. It follows a change after `reaction_s`."""

    space_kwh: float
    max_amps: float = 32.0
    phases: int = 1
    reaction_s: float = 2.0
    excess_amps: float = 0.0  # a faulty car draws this much more than it is offered

    def draws_amps(self, pilot_amps: float) -> float:
        return min(pilot_amps, self.max_amps) + self.excess_amps if self.space_kwh > 0 and pilot_amps else 0.0
