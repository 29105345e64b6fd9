"""Notices two devices that speak for one vehicle, as happens when a card is cloned."""

from aggregator.ledger.account import Account, Key
from valleyfill.protocol.messages import Run

_WARN_S = 3600.0  # after two installations of a vehicle were last seen taking turns
_NO_RUN = Run()


class CloneWatch:
    """Finds both kinds of clone.

    Two installations under one name are seen taking turns, and the operator is warned. Two devices with the very same
    installation are each told the latest run that has spoken for it, so that the earlier one finds out.
    """

    def __init__(self) -> None:
        self._runs: dict[Key, Run] = {}
        self._speakers: dict[str, list[str]] = {}  # by vehicle, the last four installations that took a turn
        self._seen_s: dict[str, float] = {}

    def note(self, account: Account, run: Run, clock_number: int, mono_s: float) -> None:
        if run.clock == clock_number and run > self.latest_run(account):
            self._runs[account.key] = run
        speakers = self._speakers.setdefault(account.vehicle, [])
        if speakers[-1:] != [account.installation]:
            speakers[:] = [*speakers[-3:], account.installation]
            # One late message from a replaced installation would show as a turn too, but not as two.
            if len(speakers) == 4 and speakers[:2] == speakers[2:]:
                self._seen_s[account.vehicle] = mono_s

    def forget(self, account: Account) -> None:
        self._runs.pop(account.key, None)

    def latest_run(self, account: Account) -> Run:
        return self._runs.get(account.key, _NO_RUN)

    def vehicles(self, mono_s: float) -> list[str]:
        """Those that two installations have lately spoken for."""
        return [vehicle for vehicle, seen_s in self._seen_s.items() if mono_s - seen_s < _WARN_S]
