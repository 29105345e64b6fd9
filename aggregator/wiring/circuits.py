"""The wiring as the operator has described it: a tree of circuits, and the lines that each charger hangs on."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

LINES = ("L1", "L2", "L3")
MAX_CIRCUITS = 2000
MAX_DEPTH = 10
_UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class Circuit:
    """A fuse or a cable. A limit that is None does not apply."""

    name: str
    parent: str = ""
    amps: float | None = None  # on each line
    kw: float | None = None
    unbalance_amps: float | None = None  # the highest line less the lowest
    lines: int = len(LINES)  # it has only the first so many, and so has every circuit that it feeds
    safe_amps: float | None = None  # on each line, for all chargers while its meter is lost; None with no meter


@dataclass(frozen=True, slots=True)
class Connection:
    """Where one charger is wired."""

    circuit: str
    lines: tuple[str, ...] = ()  # of the site, in the order of the charger's phases; none if they are not known
    between_lines: bool = False  # it hangs between two lines, with no neutral

    @classmethod
    def of(cls, circuit: str, text: str) -> "Connection":
        """From words such as "L2L3L1", "L3", "L1-L2" or "unknown". Raises ValueError for any others."""
        words = re.sub(r"\s", "", text).upper().replace("\N{EN DASH}", "-")
        if words == _UNKNOWN.upper():
            return cls(circuit)
        lines = tuple(re.findall("L[123]", words))
        between_lines = len(lines) == 2 and words == "-".join(lines)
        if not lines or len(set(lines)) < len(lines) or not (between_lines or words == "".join(lines)):
            raise ValueError(text)
        return cls(circuit, lines, between_lines)

    def lines_of(self, phases: tuple[int, ...]) -> tuple[str, ...]:
        """Those that some of the charger's phases may be on. With no phases, all that it may be wired to."""
        if not self.lines or max(phases, default=0) > len(self.lines):
            return LINES
        return tuple(self.lines[phase - 1] for phase in phases) if phases and not self.between_lines else self.lines

    @property
    def text(self) -> str:
        return ("-" if self.between_lines else "").join(self.lines) or _UNKNOWN


@dataclass(frozen=True, slots=True)
class Wiring:
    """All circuits and chargers of a site. Whoever reads one from a file has checked that the circuits form trees."""

    circuits: Mapping[str, Circuit] = field(default_factory=dict)  # by name
    chargers: Mapping[str, Connection] = field(default_factory=dict)  # by vehicle

    def __bool__(self) -> bool:
        return bool(self.circuits)

    def meters_above(self, vehicle: str) -> tuple[str, ...]:
        """The circuits with a meter that a vehicle counts on. One that is on no circuit counts on every one."""
        connection = self.chargers.get(vehicle)
        circuits = self.path(connection.circuit) if connection else self.circuits.values()
        return tuple(circuit.name for circuit in circuits if circuit.safe_amps is not None)

    def path(self, name: str) -> Iterator[Circuit]:
        """A circuit, and each one above it up to the supply."""
        while name:
            circuit = self.circuits[name]
            yield circuit
            name = circuit.parent
