"""`valleyfill-fleet release`: the operator frees the power of a vehicle that will never confirm."""

from dataclasses import dataclass

from aggregator.ledger.ledger import Ledger
from valleyfill.model.errors import quoted


@dataclass(frozen=True, slots=True)
class ReleaseAnswer:
    ok: bool
    message: str


def release(ledger: Ledger, vehicle: str, listening: bool) -> ReleaseAnswer:
    """Only installations that are out of reach are released."""
    accounts = ledger.installations(vehicle)
    silent = [account for account in accounts if not ledger.is_reachable(account)]
    if not accounts:
        return ReleaseAnswer(False, f"no vehicle is called {quoted(vehicle)}")
    if listening:
        return ReleaseAnswer(False, "the aggregator is still hearing who is there; try again in a moment")
    if not silent:
        # A broker that was itself killed may show a dead vehicle as online.
        for account in accounts:
            ledger.ping(account)
        message = f"{vehicle} is in reach, and hands back by itself what it does not need"
        return ReleaseAnswer(False, f"{message}; if it is dead, try again in half a minute")
    for account in silent:
        ledger.release(account)
    return ReleaseAnswer(True, f"The power that {vehicle} held while out of reach is free.")
