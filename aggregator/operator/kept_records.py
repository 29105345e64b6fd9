"""What the ledger's file keeps of a dimming and of each month's peak. The field names are a stored format."""

from dataclasses import dataclass

from valleyfill.model.tables import Span, Table

DIMMING = "the grid operator's dimming signal"


@dataclass(frozen=True, slots=True)
class Dimmed:
    """A dimming that is under way, and the power that has flowed during it."""

    since_s: float
    kw: float
    until_s: float = 0.0  # nobody knows its end, so this rolls on
    unreadable: bool = False  # it began because the signal could not be read
    recalls_s: float | None = None  # how long the power took to fall under it; None until it has
    watched_s: float = 0.0  # of the time after that. The next two are of these seconds
    joules: float = 0.0
    most_w: int = 0

    @property
    def cap(self) -> Table:
        return Table((Span(0.0, self.until_s, self.kw),))

    @property
    def origin(self) -> str:
        return f"{DIMMING}, which could not be read" if self.unreadable else DIMMING


@dataclass(frozen=True, slots=True)
class MonthPeak:
    """The highest mean power over one window of the clock, in one calendar month."""

    month: str  # such as 2027-01
    window_s: int
    price: float  # of a kW, with tax
    start_s: float = 0.0  # of that window
    watts: int = 0
    usable_w: int = 0  # the level up to which bookings cost nothing more

    @property
    def cost(self) -> float:
        return self.price * self.watts / 1000
