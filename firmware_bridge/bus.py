"""What a Modbus driver needs of its line."""

from typing import Protocol


class Bus(Protocol):
    """Reopens by itself after a failure. A table is "input", "holding" or "coil"."""

    def read(self, unit: int, table: str, first: int, count: int) -> list[int]: ...

    def write(self, unit: int, function: int, first: int, words: list[int]) -> None: ...

    def close(self) -> None: ...
