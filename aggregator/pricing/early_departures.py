"""How often drivers leave well before the time that they stated."""

from valleyfill.model.needs import OPEN_END_S, Needs
from valleyfill.model.slots import HOUR_S

_EARLY_S = HOUR_S
_BENEFIT_OF_DOUBT = 10  # punctual departures assumed at the start, so that one early one changes little
_MEMORY = 200


class EarlyDepartures:
    """A running share of the departures that came over an hour early."""

    def __init__(self) -> None:
        self.early_share = 0.0
        self._seen = _BENEFIT_OF_DOUBT

    def note_departure(self, stated: Needs, utc_s: float) -> None:
        """Only a car with no later stay counts: one that is off on an errand will be back to charge."""
        if len(stated.stays) == 1 and stated.stays[0].end_s < OPEN_END_S:
            self._seen = min(self._seen + 1, _MEMORY)
            early = 1.0 if stated.stays[0].end_s - utc_s > _EARLY_S else 0.0
            self.early_share += (early - self.early_share) / self._seen
