"""One charging session, as a log or a study's case gives it."""

from dataclasses import dataclass, replace

from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import HOUR_S

SERVED_WITHIN_KWH = 0.1  # a session that misses more counts as short


@dataclass(frozen=True, slots=True)
class ChargingSession:
    """One visit to a charger: when the car came and left, and the energy that it asked for."""

    vehicle: str
    arrive_s: float
    depart_s: float
    kwh: float  # from the grid
    max_kw: float
    min_kw: float = 0.0
    stated_depart_s: float | None = None  # what its driver announced, where that is known
    station: str = ""  # its charger, in a case with circuits

    def hours_in(self, slot: int, slot_s: int) -> float:
        return max(0.0, min(self.depart_s, (slot + 1) * slot_s) - max(self.arrive_s, slot * slot_s)) / HOUR_S

    def needs(self) -> Needs:
        return Needs(self.arrive_s, 0.0, self.kwh, (Stay(self.arrive_s, self.depart_s, self.kwh),))

    def stated_needs(self) -> Needs:
        """The needs by the departure that the driver announced, rather than the real one."""
        return replace(self, depart_s=max(self.arrive_s, self.stated_depart_s or self.depart_s)).needs()
