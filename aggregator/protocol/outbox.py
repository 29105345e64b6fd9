"""Which vehicles are told their grant next: recalls and offers first, and again until they are confirmed."""

import heapq
import itertools
import math
from typing import NamedTuple

from aggregator.ledger.account import Account, Key
from aggregator.ledger.ledger import Ledger

MOST_AT_ONCE = 1000
_FIRST_REPEAT_S = 3.0
_LONGEST_REPEAT_S = 60.0
_PATIENCE_S_EACH = 1e-4  # longer for each vehicle, since in a large fleet confirmations queue


class Answer(NamedTuple):
    """What makes a grant the answer to a question."""

    nonce: int
    taken: bool


_UNASKED = Answer(0, False)


class Outbox:
    """Holds at most one grant for each account, which is made up only when it is sent."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._answers: dict[Key, Answer] = {}
        self._repeat_s: dict[Key, float] = {}
        self._repeats: list[tuple[float, Key]] = []  # a heap, which keeps outdated times until they come up
        self.repeat_all()

    def answer(self, account: Account, nonce: int, taken: bool) -> None:
        self._answers[account.key] = Answer(nonce, taken)

    def forget(self, account: Account) -> None:
        self._answers.pop(account.key, None)

    def repeat_all(self) -> None:
        """Send again every grant that is yet to be confirmed."""
        for account in self._ledger.accounts.values():
            if account.confirm_owed and account.key not in self._repeat_s:
                self._repeat(account.key, 0.0)

    def take(self) -> list[tuple[Account, Answer]]:
        ledger = self._ledger
        mono_s = self._ledger.now.mono_s
        keys = dict.fromkeys(itertools.islice(ledger.untold, MOST_AT_ONCE))
        while len(keys) < MOST_AT_ONCE and self._next_repeat_s() <= mono_s:
            keys[heapq.heappop(self._repeats)[1]] = None
        keys |= dict.fromkeys(itertools.islice(self._answers, MOST_AT_ONCE))
        told = []
        for key in keys:
            is_news = ledger.mark_told(key)
            answer = self._answers.pop(key, _UNASKED)
            if account := ledger.accounts.get(key):
                if account.confirm_owed:
                    least_s = _FIRST_REPEAT_S + int(_PATIENCE_S_EACH * len(ledger.accounts))
                    self._repeat(key, mono_s + min(max(least_s, mono_s - account.owed_since_s), _LONGEST_REPEAT_S))
                # One that is away asks when it is back. But a broker can be wrong about that, so a recall goes once.
                if account.online or (is_news and account.confirm_owed):
                    told.append((account, answer))
        return sorted(told, key=lambda pair: not pair[0].confirm_owed)

    def due_s(self) -> float:
        return self._ledger.now.mono_s if self._ledger.untold or self._answers else self._next_repeat_s()

    def _repeat(self, key: Key, due_s: float) -> None:
        self._repeat_s[key] = due_s
        heapq.heappush(self._repeats, (due_s, key))

    def _next_repeat_s(self) -> float:
        while self._repeats:
            due_s, key = self._repeats[0]
            if self._repeat_s.get(key) == due_s:
                if (account := self._ledger.accounts.get(key)) and account.confirm_owed:
                    return due_s
                del self._repeat_s[key]
            heapq.heappop(self._repeats)
        return math.inf
