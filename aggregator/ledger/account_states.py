"""The aggregator's side of the booking protocol, for one vehicle. docs/protocol.md prints this table."""

from enum import StrEnum

CONFIRM_WITHIN_S = 20.0


class AccountState(StrEnum):
    SETTLED = "settled"
    CONFIRMING = "confirming"
    OVERDUE = "overdue"
    AWAY = "away"
    AWAY_UNCONFIRMED = "away, unconfirmed"


class AccountEvent(StrEnum):
    HEARD = "heard from"
    LOST = "lost"
    GRANT_TO_CONFIRM = "a grant to confirm"
    CONFIRMED = "the latest grant is confirmed"
    TIMED_OUT = "20 s unconfirmed"


TRANSITIONS = {
    (AccountState.SETTLED, AccountEvent.GRANT_TO_CONFIRM): AccountState.CONFIRMING,
    (AccountState.SETTLED, AccountEvent.LOST): AccountState.AWAY,
    (AccountState.CONFIRMING, AccountEvent.CONFIRMED): AccountState.SETTLED,
    (AccountState.CONFIRMING, AccountEvent.TIMED_OUT): AccountState.OVERDUE,
    (AccountState.CONFIRMING, AccountEvent.LOST): AccountState.AWAY_UNCONFIRMED,
    (AccountState.OVERDUE, AccountEvent.CONFIRMED): AccountState.SETTLED,
    (AccountState.OVERDUE, AccountEvent.LOST): AccountState.AWAY_UNCONFIRMED,
    (AccountState.AWAY, AccountEvent.HEARD): AccountState.SETTLED,
    (AccountState.AWAY, AccountEvent.GRANT_TO_CONFIRM): AccountState.AWAY_UNCONFIRMED,
    (AccountState.AWAY_UNCONFIRMED, AccountEvent.HEARD): AccountState.CONFIRMING,
    (AccountState.AWAY_UNCONFIRMED, AccountEvent.CONFIRMED): AccountState.AWAY,
}
"""A pair that is not listed changes nothing."""

IN_REACH = frozenset({AccountState.SETTLED, AccountState.CONFIRMING})
"""Only these vehicles are counted on to give power back, and only they are offered more."""

ONLINE = IN_REACH | {AccountState.OVERDUE}
CONFIRM_OWED = frozenset({AccountState.CONFIRMING, AccountState.OVERDUE, AccountState.AWAY_UNCONFIRMED})
