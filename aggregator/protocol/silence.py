"""Notices an agent that has fallen silent. A last will alone would not do, since it may come late or never."""

import heapq
import math
from dataclasses import dataclass

from aggregator.ledger.account import Account, Key
from aggregator.ledger.ledger import Ledger

_PULSE_S = 40.0
_VEHICLES_A_PULSE = 10_000  # each such number of vehicles lengthens the time between pulses, to bound the traffic
_LATE_S = 15.0  # a pulse may take this much longer
_CHECK_IN_S = 4500.0  # an agent with nothing to charge speaks once an hour
_RECONNECT_S = 30.0  # for the agents to come back to a broker that has restarted
_MOST_AT_ONCE = 1000


@dataclass(slots=True)
class _Awaited:
    """When an agent has to speak next, on the monotonic clock."""

    due_s: float = math.inf
    look_s: float = math.inf  # its place in the heap, which is moved only when it comes up
    heard_s: float | None = None
    within_s: float = _CHECK_IN_S


class SilenceWatch:
    """Keeps a deadline for each account, and tells the ledger when one passes and when its agent speaks again."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._awaited: dict[Key, _Awaited] = {}
        self._looks: list[tuple[float, Key]] = []

    @property
    def pulse_s(self) -> float:
        """How often an agent is asked to speak while its car is still to charge."""
        return _PULSE_S * max(1, math.ceil(len(self._ledger.accounts) / _VEHICLES_A_PULSE))

    def on_promise(self, account: Account, pulse_s: float) -> None:
        """A status says how often its agent will speak. Call `on_heard` or `on_replayed` after."""
        self._of(account).within_s = min(pulse_s + _LATE_S, _CHECK_IN_S) if pulse_s > 0 else _CHECK_IN_S

    def on_heard(self, account: Account) -> None:
        awaited = self._of(account)
        awaited.heard_s = self._ledger.now.mono_s
        self._expect(account, awaited.within_s)
        self._ledger.end_silence(account)

    def on_replayed(self, account: Account) -> None:
        """A retained message may be of any age, so it ends no silence. The agent is asked whether it is there."""
        if account.online and account.silence:
            self._ledger.ping(account)
        elif account.online:
            self._expect(account, self._of(account).within_s)
        else:
            self._expect(account, _RECONNECT_S)

    def on_lost(self, account: Account, retained: bool) -> None:
        """Its last will has come. Unless that is a retained one, the agent was there until about now."""
        awaited = self._of(account)
        awaited.due_s = math.inf
        heard_s = awaited.heard_s if retained else self._ledger.now.mono_s
        self._begin_silence(account, heard_s)

    def on_new_connection(self) -> None:
        for account in self._ledger.accounts.values():
            self._expect(account, _RECONNECT_S)

    def forget(self, account: Account) -> None:
        self._awaited.pop(account.key, None)

    def look(self) -> None:
        """Call it only while the vehicles can be heard."""
        ledger = self._ledger
        for _ in range(_MOST_AT_ONCE):
            if self.due_s() > ledger.now.mono_s:
                return
            look_s, key = heapq.heappop(self._looks)
            awaited = self._awaited.get(key)
            if awaited is None or awaited.look_s != look_s:
                continue
            awaited.look_s = math.inf
            account = ledger.accounts[key]
            if awaited.due_s > ledger.now.mono_s:
                self._queue(key, awaited)
            else:
                self._begin_silence(account, awaited.heard_s)

    def due_s(self) -> float:
        return self._looks[0][0] if self._looks else math.inf

    def _of(self, account: Account) -> _Awaited:
        if account.key not in self._awaited:
            self._awaited[account.key] = _Awaited()
        return self._awaited[account.key]

    def _expect(self, account: Account, within_s: float) -> None:
        awaited = self._of(account)
        awaited.due_s = self._ledger.now.mono_s + within_s
        self._queue(account.key, awaited)

    def _queue(self, key: Key, awaited: _Awaited) -> None:
        if awaited.due_s < awaited.look_s:
            awaited.look_s = awaited.due_s
            heapq.heappush(self._looks, (awaited.look_s, key))

    def _begin_silence(self, account: Account, heard_s: float | None) -> None:
        now = self._ledger.now
        self._ledger.begin_silence(account, None if heard_s is None else now.utc_s - (now.mono_s - heard_s))
