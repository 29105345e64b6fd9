"""What simulated chargers share: a pilot that follows their settings, and a watchdog."""

import struct

from simulator.devices.modbus_frames import BUSY, ILLEGAL_VALUE, ModbusDevice, RefusalError
from simulator.devices.outlet import Outlet


class BaseCharger(ModbusDevice):
    """A simulated charger. A model adds its registers, and overrides `offers_amps` and the other hooks."""

    def __init__(self, outlet: Outlet, rating_amps: int = 16) -> None:
        self.outlet = outlet
        self.rating_amps = rating_amps
        self.broken = False  # a fault of its own, such as a ground fault
        self.stored_writes = 0  # to memory that wears
        self.too_fast = 0  # requests refused for coming too soon
        self.install()
        self.reboot()

    def install(self) -> None:
        """Set what survives a reboot."""

    def boot(self) -> None:
        """Set what a reboot resets."""

    def offers_amps(self) -> float:
        """The current that its settings ask for, before its rating and any fault are applied."""
        raise NotImplementedError

    def timeout_s(self) -> float:
        """The time of its watchdog; 0 for none."""
        return 0.0

    def on_starved(self) -> None:
        """The watchdog has run out."""

    def reboot(self) -> None:
        self.feed()
        self.boot()
        self.settle()

    def feed(self) -> None:
        self.fed_s = self.outlet.now_s
        self.starved = False

    def settle(self) -> None:
        amps = 0.0 if self.broken else min(self.offers_amps(), self.rating_amps)
        self.outlet.offer(amps if amps > 5.99 else 0.0)

    def advance(self, to_s: float) -> None:
        to_s = max(to_s, self.outlet.now_s)
        trips_s = self.fed_s + self.timeout_s()
        self.settle()
        if self.timeout_s() and not self.starved and trips_s <= to_s:
            self.outlet.advance(max(trips_s, self.outlet.now_s))
            self.starved = True
            self.on_starved()
            self.settle()
        self.outlet.advance(to_s)

    @property
    def letter(self) -> str:
        """The state, as IEC 61851 names it."""
        return "F" if self.broken else "A" if self.outlet.car is None else "C" if self.outlet.amps else "B"

    @property
    def currents_amps(self) -> list[float]:
        phases = self.outlet.car.phases if self.outlet.car else 0
        return [self.outlet.amps if phase < phases else 0.0 for phase in range(3)]

    def pace(self, last_s: float, gap_s: float) -> float:
        """Refuse a request that comes within `gap_s` of the last. Returns the time of this one."""
        if self.outlet.now_s - last_s < gap_s - 1e-6:
            self.too_fast += 1
            raise RefusalError(BUSY)
        return self.outlet.now_s


def coded(address: int, code: str, *values: float, low_first: bool = False) -> dict[int, int]:
    """Registers from `address` on, for values of a struct format."""
    words: list[int] = []
    for value in values:
        data = struct.pack(f">{code}", value if code in "fd" else round(value) % 2 ** (8 * struct.calcsize(code)))
        part = struct.unpack(f">{len(data) // 2}H", data)
        words += reversed(part) if low_first else part
    return dict(enumerate(words, address))


def as_float(words: tuple[int, ...]) -> float:
    value: float = struct.unpack(">f", struct.pack(">HH", *words))[0]
    return value


def check(allowed: bool) -> None:
    if not allowed:
        raise RefusalError(ILLEGAL_VALUE)
