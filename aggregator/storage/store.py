"""What the aggregator asks of the storage for its ledger."""

from typing import Protocol

from aggregator.stored import Changes, Stored


class StoreError(Exception):
    """A commit has failed. The text says where and why, for the operator."""


class Store(Protocol):
    """Keeps the ledger across restarts and power cuts. Only one aggregator at a time may write to it."""

    @property
    def stored(self) -> Stored:
        """What it held when it was opened."""

    def commit(self, changes: Changes) -> None:
        """Returns once the changes would survive a power cut. Raises StoreError, with none of them made, otherwise."""

    def warning(self) -> str:
        """What the operator should know of it, such as that a damaged file was set aside. Empty if nothing."""

    def close(self) -> None: ...
