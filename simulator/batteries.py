"""A case in which each name is one car with a battery: its cars.csv, and the cost by which a study or a demo is judged.

Each car starts full, and before each stay uses the energy of that stay's row, with no losses.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

from simulator import case_files
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.habits import MOST_STAYS, Habits, PastStay, StayUnderWay
from valleyfill.model.sessions import SERVED_WITHIN_KWH, ChargingSession
from valleyfill.model.slots import DAY_S
from valleyfill.model.tables import Table
from valleyfill.parsing.logs.log_sheet import check_width
from valleyfill.parsing.sheets.named_sheet import read_sheet
from valleyfill.parsing.sheets.rows import CAP_LIMITS, Row
from valleyfill.parsing.text import iso

ROAD_PRICE = 0.60
"""Of a kWh that a trip needs and the battery lacks, unless the study is given another."""
LEVELS = ("reader", "none")
_HEADINGS = ("vehicle", "capacity_kwh")
_MOST_KWH = 2000


@dataclass(frozen=True, slots=True)
class Batteries:
    """Each car's battery, and whether its agent is given the level at each plug-in."""

    capacities_kwh: Mapping[str, float]
    end_price: float  # of a kWh that a battery lacks at the end
    has_reader: bool = True


class SimulatedBattery:
    """One car's true level, and what its trips had to buy on the road."""

    def __init__(self, capacity_kwh: float) -> None:
        self.capacity_kwh = capacity_kwh
        self.soc_kwh = capacity_kwh
        self.road_kwh = 0.0
        self.ran_out = 0

    @property
    def space_kwh(self) -> float:
        return self.capacity_kwh - self.soc_kwh

    def drive(self, kwh: float) -> None:
        lacking_kwh = max(0.0, kwh - self.soc_kwh)
        self.road_kwh += lacking_kwh
        if lacking_kwh > SERVED_WITHIN_KWH:
            self.ran_out += 1
        self.soc_kwh = max(0.0, self.soc_kwh - kwh)

    def charge(self, offered_kwh: float) -> float:
        """Returns the energy that it took."""
        kwh = max(0.0, min(offered_kwh, self.space_kwh))
        self.soc_kwh += kwh
        return kwh


def figures(
    batteries: Batteries,
    taken: Iterable[tuple[ChargingSession, float]],
    bill: float,
    road_price: float,
) -> dict[str, float]:
    """The bill, plus the road, plus what the batteries lack at the end. `taken` has the kWh charged in each stay."""
    cars = {name: SimulatedBattery(kwh) for name, kwh in batteries.capacities_kwh.items()}
    for session, kwh in sorted(taken, key=lambda pair: pair[0].arrive_s):
        cars[session.vehicle].drive(session.kwh)
        cars[session.vehicle].charge(kwh)
    road_kwh = sum(car.road_kwh for car in cars.values())
    lacking_kwh = sum(car.space_kwh for car in cars.values())
    return {
        "cost": bill + road_kwh * road_price + lacking_kwh * batteries.end_price,
        "electricity_cost": bill,
        "ran_out": sum(car.ran_out for car in cars.values()),
        "road_kwh": road_kwh,
        "road_cost": road_kwh * road_price,
        "lacking_at_end_kwh": lacking_kwh,
    }


def mean_price(prices: Table, start_s: float, end_s: float) -> float:
    """Of a case's days. They may begin before its first plug-in and end after its last, as far as the prices go."""
    spans = prices.between(start_s - DAY_S, end_s + DAY_S).spans
    seconds = sum(span.end_s - span.start_s for span in spans)
    return sum(span.value * (span.end_s - span.start_s) for span in spans) / seconds if seconds else 0.0


def lived_through(sessions: Sequence[ChargingSession], zone: tzinfo, capacity_kwh: float) -> tuple[PastStay, ...]:
    """The record of an agent that has seen these stays, in each of which the car took its energy and was then full."""
    record: tuple[PastStay, ...] = ()
    for session in sorted(sessions, key=lambda session: session.arrive_s)[-MOST_STAYS:]:
        stay = StayUnderWay(session.arrive_s, session.kwh, capacity_kwh, is_level_known=True)
        habits = Habits(record, zone, capacity_kwh, session.max_kw)
        record = habits.record_after(stay, session.depart_s, session.stated_depart_s)
    return record


def read_batteries(folder: Path, sessions: Sequence[ChargingSession], level: str, end_price: float) -> Batteries:
    """Read cars.csv, and check that these sessions can be those of its cars."""
    path = case_files.find(folder, case_files.CARS)
    if path is None:
        fix = f'Add one that starts with "{",".join(_HEADINGS)}", or leave out --batteries.'
        raise InputError(str(folder), f"it has no {case_files.CARS}", fix)
    capacities_kwh = _capacities_kwh(path)
    left_s: dict[str, float] = {}
    for session in sorted(sessions, key=lambda session: session.arrive_s):
        name = session.vehicle
        if name not in capacities_kwh:
            fix = "Add a row for it. With --batteries, each plug-in needs the name of its car."
            raise InputError(str(path), f"it has no row for {quoted(name)}, which plugs in", fix)
        if session.arrive_s < left_s.get(name, 0.0):
            cause = f"{quoted(name)} plugs in at {iso(session.arrive_s, UTC)}, before it has left"
            raise InputError(str(folder), cause, "Correct the times, or give the two cars different names.")
        left_s[name] = session.depart_s
    return Batteries({name: capacities_kwh[name] for name in left_s}, end_price, has_reader=level == LEVELS[0])


def _capacities_kwh(path: Path) -> dict[str, float]:
    usual = ",".join(_HEADINGS)
    table = read_sheet(*case_files.read(path), CAP_LIMITS, [(name, name) for name in _HEADINGS], usual)
    sheet = table.sheet
    header = [heading.strip().lower() for heading in sheet.header]
    for heading in _HEADINGS:
        if heading not in header:
            raise InputError(str(path), f"it has no column {heading}", f'Start the table with "{usual}".')
    capacities_kwh: dict[str, float] = {}
    for row, (name, kwh) in enumerate(zip(*(sheet.columns[header.index(h)] for h in _HEADINGS), strict=True)):
        check_width(table, row)
        if name in capacities_kwh:
            raise InputError(sheet.place(row), f"{quoted(name)} is listed twice", "Remove one of its rows.")
        capacities_kwh[name] = Row(sheet.place(row), {"capacity_kwh": kwh}).number("capacity_kwh", 1, _MOST_KWH)
    return capacities_kwh
