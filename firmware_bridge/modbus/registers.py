"""How a value is coded in Modbus registers, and how several are read in few requests."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field

FORMATS = {"u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i", "f32": ">f", "f64": ">d"}


@dataclass(frozen=True, slots=True)
class Register:
    """Where one value is in a device, and how it is coded."""

    table: str  # "input", "holding" or "coil"
    address: int
    type: str = "u16"
    scale: float = 1.0  # units per count
    low_first: bool = False
    shift: int = 0
    mask: int = 0  # after the shift; 0 for every bit
    none: int | None = None  # a count that stands for "no value"
    block: tuple[int, int] | None = None  # the first address and the length of the only read that the charger answers
    optional: bool = False  # some chargers of the model lack it
    or_table: str = ""  # where it is on a charger that refuses it in `table`
    words: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "words", struct.calcsize(FORMATS[self.type]) // 2)

    def decode(self, words: list[int]) -> float | None:
        """The value in these words. None also for all ones or NaN, which devices send for "no value"."""
        if self.type == "u16":
            count: float = words[0]
        else:
            data = struct.pack(f">{len(words)}H", *(reversed(words) if self.low_first else words))
            (count,) = struct.unpack(FORMATS[self.type], data)
        if min(words) == 0xFFFF or count == self.none or not math.isfinite(count):
            return None
        if self.shift or self.mask:
            count = (int(count) >> self.shift) & (self.mask or -1)
        return count * self.scale

    def encode(self, value: float) -> list[int]:
        """The words for a value, rounded down so that a current is never raised.

        Raises struct.error if it does not fit.
        """
        count = value / self.scale
        data = struct.pack(FORMATS[self.type], count if self.type[0] == "f" else math.floor(count + 1e-6))
        words = list(struct.unpack(f">{self.words}H", data))
        return words[::-1] if self.low_first else words


Block = tuple[str, int, int, list[tuple[int, Register]]]
"""A table, a first address, a count, and the registers within, each with its place among those asked for."""
_MAX_WORDS = 125


def blocks(registers: Iterable[Register | None], span: int | None) -> list[Block]:
    """One read for each register, or for neighbours with up to `span` unlisted registers between them."""
    merged: list[Block] = []
    listed = [(index, register) for index, register in enumerate(registers) if register]
    for index, register in sorted(listed, key=lambda pair: (pair[1].table, pair[1].address)):
        first, count = register.block or (register.address, register.words)
        members = []
        if merged and merged[-1][0] == register.table:
            _, last_first, last_count, _ = merged[-1]
            gap = first - last_first - last_count
            joined = max(last_count, first + count - last_first)
            if (gap < 0 or (span is not None and gap <= span)) and 0 <= first - last_first < joined <= _MAX_WORDS:
                first = last_first
                count = joined
                members = merged.pop()[3]
        merged.append((register.table, first, count, [*members, (index, register)]))
    return merged
