"""The prices and the free room that the aggregator has published, and the tie-breakers added for planning."""

import bisect
import math
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from agent.planning.sun import NO_SUN, Sunshine
from valleyfill.model.limits import FailsafeReserve
from valleyfill.model.planner import Outlook, Room
from valleyfill.model.slots import DAY_S, HOUR_S, Booking, Grid
from valleyfill.model.tariff import Tariff, price_scale
from valleyfill.protocol.messages import Grant, Prices

# Tie-breakers, as shares of the price scale.
_CROWDING = 0.007  # a full slot against an empty one
_HASTE = 0.007  # late in a stay against early, which keeps time in hand
_CARRY = 0.02  # a day early, so that no battery is filled days ahead for nothing
_GOING_ON = 0.01  # the discount for a charge that is running

_BINDING = 0.05  # an adjusted price this far above the tariff shows that the cap binds
_BINDING_SHARE = 0.3  # of the slots
_SMOOTH_SLOTS = 4
_SAME_PRICE = 0.02  # of the price scale
_MOSTLY = 0.1  # of the horizon: by this much more of a run of equal prices must lie outside the quarter than in it
_CHEAP_QUANTILE = 0.25


class FreeRoom(NamedTuple):
    """The power that nobody has booked, as the aggregator last told it."""

    time_s: float = -math.inf
    first: int = 0  # the slot that `free_w` starts at
    free_w: Sequence[float] = ()

    def room_for(self, booking: Booking) -> Room:
        """What a vehicle with this booking could have in each slot: its own power, and what is free."""
        own_w = booking.total()
        first = self.first
        free_w = self.free_w

        def room_w(slot: int) -> float:
            # Where nothing is known it does no harm to ask.
            return own_w.get(slot, 0) + free_w[slot - first] if 0 <= slot - first < len(free_w) else math.inf

        return room_w


class FleetPrices:
    """The latest prices and room, and the planner's outlook that is made from them."""

    def __init__(self, jitter: float, zone: tzinfo = UTC) -> None:
        self._zone = zone
        self._jitter = jitter
        self.prices: Prices | None = None
        self.scale = 1.0
        self.tariff_changed = False
        self._carry = _CARRY
        self._steered: list[float] = []
        self.free_room = FreeRoom()
        # Published prices and room are the whole fleet's. What the vehicle's own circuits add comes with its grants.
        self._circuit_room = FreeRoom()
        self._circuit_prices: dict[int, float] = {}
        self._sunshine = NO_SUN
        self._max_w = 0  # of a vehicle that can use surplus

    @property
    def sunshine(self) -> Sunshine:
        return self._sunshine if self._max_w else NO_SUN

    def set_most_power(self, max_w: int, has_meter: bool) -> None:
        """Only a site meter can say how much surplus there is."""
        self._max_w = max_w if has_meter else 0

    def hear_prices(self, prices: Prices, booking: Booking) -> None:
        if self.prices is not None and 0 < self.prices.time_s - prices.time_s < prices.grid.slot_s:
            return  # newer prices have come already
        old = self.tariff(prices.grid, prices.time_s)
        half = prices.grid.slots // 2  # the far end changes as the horizon rolls
        self.tariff_changed |= old is None or old.prices[:half] != prices.tariff[:half]
        self.prices = prices
        self.scale = price_scale(prices.tariff)
        self._sunshine = Sunshine.of(prices)
        crowding = zip(prices.adjusted, _fullness(prices, booking), strict=True)
        self._steered = [price + _CROWDING * self.scale * (fullness - 1) for price, fullness in crowding]
        # Where the cap binds much of the time, room that is left unused now is missed later.
        pairs = zip(prices.adjusted, prices.tariff, strict=True)
        binds = sum(adjusted - tariff > _BINDING * self.scale for adjusted, tariff in pairs)
        self._carry = 0.0 if binds / prices.grid.slots > _BINDING_SHARE else _CARRY
        if prices.time_s >= self.free_room.time_s:
            free_w = [
                cap - booked if cap > booked else 0.0 for cap, booked in zip(prices.cap_w, prices.booked_w, strict=True)
            ]
            self.hear_room(prices.time_s, prices.grid, self._within_circuits(prices, free_w))

    def hear_grant(self, grant: Grant) -> None:
        self.hear_room(grant.time_s, grant.grid, grant.room_w)
        self._circuit_room = self.free_room if grant.phases else FreeRoom()
        self.hear_circuit_prices(grant.grid.slot_at(grant.time_s), grant.circuit_prices)

    def hear_circuit_prices(self, first: int, prices: Sequence[float]) -> None:
        self._circuit_prices = {slot: price for slot, price in enumerate(prices, first) if price}

    def hear_room(self, time_s: float, grid: Grid, room_w: Sequence[float]) -> None:
        self.free_room = FreeRoom(time_s, grid.slot_at(time_s), room_w)

    def count_own_failsafe(self, prices: Prices, booking: Booking, failsafe: FailsafeReserve, left_on: bool) -> None:
        """Work out the room again, counting this vehicle's failsafe reserve as room that it may use itself."""
        first = prices.grid.slot_at(prices.time_s)
        room_w = []
        for slot, (cap_w, booked_w) in enumerate(zip(prices.cap_w, prices.booked_w, strict=True), first):
            own_w = max(0, min(failsafe.at(slot), cap_w) - booking.total_w(slot))
            room_w.append(0.0 if booked_w > cap_w else own_w if left_on else own_w + cap_w - booked_w)
        self.hear_room(prices.time_s, prices.grid, self._within_circuits(prices, room_w))

    def room(self, booking: Booking) -> Room:
        return self.free_room.room_for(booking)

    def outlook(self, grid: Grid, utc_s: float, running: Booking | None) -> Outlook:
        """The prices to plan by, from the current slot. `running` is the booking of a charge that is under way."""
        first = grid.slot_at(utc_s)
        prices = _from_now(self.prices, self._steered, grid, utc_s, 0.0, self._zone)
        for slot, price in self._circuit_prices.items():
            if 0 <= slot - first < grid.slots:
                prices[slot - first] += price
        if (sunshine := self.sunshine).surplus_w and (tariff := self.tariff(grid, utc_s)):
            for index, price in enumerate(tariff.prices):
                prices[index] -= sunshine.saving(first + index, price, self._max_w)
        if running is not None:
            for index in range(grid.slots):
                prices[index] -= _GOING_ON * self.scale
                if not running.total_w(first + index):
                    break
        return Outlook(
            grid.slot_s, first, prices, _HASTE * self.scale * (0.75 + self._jitter / 2), self._carry * self.scale
        )

    def tariff(self, grid: Grid, utc_s: float) -> Tariff | None:
        return tariff_from_now(self.prices, grid, utc_s, self._zone)

    def _within_circuits(self, prices: Prices, free_w: list[float]) -> tuple[float, ...]:
        skipped = prices.grid.slot_at(prices.time_s) - self._circuit_room.first
        on_circuits_w = self._circuit_room.free_w[skipped:] if skipped >= 0 else self._circuit_room.free_w
        return (*map(min, free_w, on_circuits_w), *free_w[len(on_circuits_w) :])


def tariff_from_now(prices: Prices | None, grid: Grid, utc_s: float, zone: tzinfo) -> Tariff | None:
    """The published tariff from the current slot on. What lies past its end counts as an estimate."""
    if prices is None:
        return None
    known = max(0, prices.grid.slot_at(prices.time_s) + prices.grid.slots - grid.slot_at(utc_s))
    guesses = _from_now(prices, prices.estimated, grid, utc_s, 1.0, zone)
    estimated = tuple(bool(guess) or index >= known for index, guess in enumerate(guesses))
    return Tariff(tuple(_from_now(prices, prices.tariff, grid, utc_s, 0.0, zone)), estimated)


def _from_now(
    prices: Prices | None, values: Sequence[float], grid: Grid, utc_s: float, default: float, zone: tzinfo
) -> list[float]:
    """A series of these prices, moved on to the current slot. Past its end, its last day repeats by the local clock."""
    if prices is None or prices.grid.slot_s != grid.slot_s:
        return [default] * grid.slots
    skipped = grid.slot_at(utc_s) - grid.slot_at(prices.time_s)
    known = ([values[0]] * min(-skipped, grid.slots) + list(values[max(0, skipped) :]))[: grid.slots]
    if len(known) == grid.slots:
        return known
    slot_s = grid.slot_s
    day = values[-(DAY_S // slot_s) :]
    end = grid.slot_at(prices.time_s) + len(values)

    def local_slot(slot: int) -> int:
        offset = datetime.fromtimestamp(slot * slot_s // HOUR_S * HOUR_S, zone).utcoffset()
        return slot + int(offset.total_seconds() if offset else 0) // slot_s

    later = range(grid.slot_at(utc_s) + len(known), grid.slot_at(utc_s) + grid.slots)
    if len({local_slot(slot) - slot for slot in (end - len(day), later[0], later[-1])}) == 1:
        return known + [day[(slot - end) % len(day)] for slot in later]
    by_clock = {local_slot(slot) % len(day): value for slot, value in enumerate(day, end - len(day))}
    return known + [by_clock.get(local_slot(slot) % len(day), day[(slot - end) % len(day)]) for slot in later]


def _fullness(prices: Prices, booking: Booking) -> list[float]:
    """The share of each slot's cap that others take. It is smoothed, or a plan would scatter over small gaps."""
    own_w = booking.total()
    shares = []
    slots = zip(prices.cap_w, prices.booked_w, prices.expected_w, strict=True)
    for slot, (cap_w, booked_w, expected_w) in enumerate(slots, prices.grid.slot_at(prices.time_s)):
        share = (booked_w - own_w.get(slot, 0) + expected_w) / (cap_w if cap_w > 1 else 1)
        shares.append(0.0 if share < 0 else 2.0 if share > 2 else share)
    padded = shares[:1] * _SMOOTH_SLOTS + shares + shares[-1:] * _SMOOTH_SLOTS
    width = 2 * _SMOOTH_SLOTS + 1
    return [sum(padded[index : index + width]) / width for index in range(len(shares))]


def cheap_slots(tariff: Tariff | None, first: int) -> set[int]:
    """Where a top-up is worth buying: the cheapest quarter of the horizon, by the tariff itself.

    A price that most slots share is no bargain, even if the cheaper ones make up less than a quarter.
    """
    if tariff is None:
        return set()
    prices = sorted(tariff.prices)
    quarter = int(len(prices) * _CHEAP_QUANTILE)
    highest = prices[quarter]
    near = _SAME_PRICE * price_scale(prices)
    cheaper = bisect.bisect_left(prices, highest - near)
    if cheaper and cheaper + bisect.bisect_right(prices, highest + near) > 2 * quarter + len(prices) * _MOSTLY:
        highest = prices[cheaper - 1]
    return {first + index for index, price in enumerate(tariff.prices) if price <= highest}
