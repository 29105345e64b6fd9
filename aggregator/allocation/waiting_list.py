"""Serves the vehicles that are short, least slack first."""

from aggregator.allocation.circuit_moves import CircuitRound
from aggregator.allocation.moves import Round
from aggregator.allocation.time_slicing import LOOK_MS, PLAN_MS, Work
from aggregator.ledger.account import Account
from aggregator.ledger.ledger import Ledger
from valleyfill.model.needs import slack_h
from valleyfill.model.planner import Outlook

_ENOUGH = 4  # times a vehicle's power: room beyond it need not be counted


def serve(ledger: Ledger, outlook: Outlook) -> Work:
    slacks_h = {}
    for account in list(ledger.waiting.values()):
        if ledger.is_reachable(account) and not (account.turn.most_w or _needs_a_higher_failsafe(ledger, account)):
            ledger.catch_up(account)
            slacks_h[account] = slack_h(account.needs, account.limits)
        yield LOOK_MS
    if not slacks_h:
        return
    waiting = sorted(slacks_h, key=lambda account: (not account.turn.is_promised, slacks_h[account]))
    enough_w = _ENOUGH * max(account.limits.max_w for account in waiting)
    search = (CircuitRound if ledger.circuits else Round)(ledger, outlook, enough_w)
    yield from search.find_optional_holders()
    for account in filter(ledger.is_reachable, waiting):
        search.fill(account)
        yield 2 * PLAN_MS
    for account in filter(ledger.is_reachable, waiting):
        yield from search.make_room(account)


def _needs_a_higher_failsafe(ledger: Ledger, account: Account) -> bool:
    """Whether its own failsafe reserve is what holds a vehicle back. Moving others would then never help it."""
    bound = account.failsafe_draw.left_on_w or account.failsafe.watts < account.least_failsafe_w
    return bool(bound) and ledger.books_failsafe(account)
