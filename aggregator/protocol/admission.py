"""Every message from a vehicle passes here first, so that a faulty one cannot hurt the rest."""

from collections.abc import Mapping
from dataclasses import replace

from aggregator.ledger.ledger import Ledger
from aggregator.protocol import vehicle_limits
from aggregator.protocol.rate_limit import MESSAGES_EACH_S, RateLimit, track
from aggregator.protocol.vehicle_limits import Enrolled, Roster
from aggregator.wording import named
from valleyfill.model.errors import FormatError
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.slots import DAY_S
from valleyfill.parsing.prices.price_file import MAX_PRICE
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Received
from valleyfill.protocol.messages import MAX_CLUSTERS, Confirm, Draw, Grant, Hello, Holdings, Presence, Request, Status
from valleyfill.protocol.metering import Records

Message = Hello | Request | Confirm | Draw | Status | Presence | Records
_KINDS: dict[str, tuple[type[Message], ...]] = {
    "request": (Hello, Request, Confirm, Draw),
    "status": (Status,),
    "online": (Presence,),
    "meter": (Records,),
}
_MAX_BYTES = 128_000
_LAST_WILL_BYTES = 200
_MAX_HOLDERS = 2  # installations of an enrolled vehicle: a card and its replacement
_FAR_S = 3660 * DAY_S
_WARN_S = 3600.0
_NEVER_ENROLLED = Enrolled()


class RefusedQuestionError(FormatError):
    """A hello or request that is refused. Its sender is told why, or its driver would blame the network."""

    def __init__(self, vehicle: str, why: str) -> None:
        super().__init__(why)
        self.vehicle = vehicle


class Admission:
    """Decodes each vehicle's messages, and holds them to a rate and to what the vehicle was enrolled with."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._roster: Roster = {}
        self._retired: list[str] = []
        self._rate_limit = RateLimit()
        self._most_w: dict[str, int] = {}  # for a vehicle whose last request was cut down: the most that it can have
        self._faults: dict[str, tuple[float, str]] = {}  # the last of each vehicle: when, and what

    def set_roster(self, roster: Roster) -> None:
        self._roster = roster
        self._retired = [name for name, enrolled in roster.items() if enrolled.retired]

    def without_retired(self, fallbacks_w: Mapping[str, int]) -> dict[str, int]:
        return {name: watts for name, watts in fallbacks_w.items() if name not in self._retired}

    def admit(self, event: Received, listening: bool) -> tuple[str, Message]:
        """The vehicle, and its message within its bounds. Raises FormatError for one that is refused."""
        parts = event.topic.split("/")
        if len(parts) != 3 or parts[2] not in _KINDS or not topics.is_name(vehicle := parts[1]):
            raise FormatError("not a vehicle's name")
        enrolled = self._roster.get(vehicle, _NEVER_ENROLLED)
        message = None
        try:
            message = self._read(vehicle, parts[2], event.payload)
            if enrolled.retired:
                message = self._of_retired(vehicle, message, listening)
            return vehicle, self._bounded(vehicle, message, enrolled)
        except FormatError as error:
            if not enrolled.retired:
                self._note(vehicle, str(error))
            if isinstance(message, Hello | Request):
                raise RefusedQuestionError(vehicle, str(error)) from None
            raise

    def with_own_room(self, vehicle: str, grant: Grant) -> Grant:
        """Hide the room beyond a vehicle's enrolment, or its agent would ask for that again and again."""
        if (most_w := self._most_w.get(vehicle)) is None:
            return grant
        rooms = enumerate(grant.room_w, self._ledger.first)
        room_w = tuple(max(0, min(watts, most_w - grant.booking.total_w(slot))) for slot, watts in rooms)
        return replace(grant, room_w=room_w, cut_down=_beyond("asks for", self._roster.get(vehicle, _NEVER_ENROLLED)))

    def recall_retired(self) -> None:
        """As with any recall, the power is free once the vehicle confirms, or its slots have passed."""
        for vehicle in self._retired:
            for account in self._ledger.installations(vehicle):
                self._ledger.retire(account)

    def gone(self) -> set[str]:
        """The retired vehicles that hold no power any more."""
        return {vehicle for vehicle in self._retired if not self._ledger.holders(vehicle)}

    def never_heard(self) -> list[str]:
        """The enrolled vehicles of which the ledger knows nothing."""
        known = self._ledger.by_vehicle
        return [name for name, enrolled in self._roster.items() if name not in known and not enrolled.retired]

    def warning(self) -> str:
        since_s = self._ledger.now.mono_s - _WARN_S
        self._faults = {name: fault for name, fault in self._faults.items() if fault[0] > since_s}
        faults = [f"{name} ({why})" for name, (_, why) in self._faults.items() if name not in self._retired]
        return f"Within the last hour, messages were refused or cut down from {named(faults)}." if faults else ""

    def _read(self, vehicle: str, leaf: str, payload: bytes) -> Message:
        """A flood is refused before it is decoded. A last will always counts: it may mean a charger with no agent."""
        if self._rate_limit.allows_message(vehicle, min(len(payload), _MAX_BYTES), self._ledger.now.mono_s):
            return codec.unpack(payload, *_KINDS[leaf], max_bytes=_MAX_BYTES)
        if leaf == "online" and not (presence := codec.unpack(payload, Presence, max_bytes=_LAST_WILL_BYTES)).online:
            return presence
        raise FormatError(f"over {MESSAGES_EACH_S:g} messages a second")

    def _of_retired(self, vehicle: str, message: Message, listening: bool) -> Message:
        """From a retired vehicle, only what helps to free its power or to settle its bill is admitted."""
        if isinstance(message, Records) or (isinstance(message, Status) and listening):
            return message
        if any(account.installation == message.installation for account in self._ledger.holders(vehicle)):
            if isinstance(message, Hello):
                return replace(message, holdings=Holdings())
            if isinstance(message, Confirm | Draw | Presence):
                return message
        elif isinstance(message, Presence) and listening:
            return message
        raise FormatError("the vehicle is retired")

    def _bounded(self, vehicle: str, message: Message, enrolled: Enrolled) -> Message:
        if isinstance(message, Confirm | Draw | Presence):
            return message
        if isinstance(message, Records):
            return self._bounded_records(vehicle, message, enrolled)
        if vehicle in self._roster and len(self._ledger.installations(vehicle)) >= _MAX_HOLDERS:
            holders = [account.installation for account in self._ledger.holders(vehicle)]
            if len(holders) >= _MAX_HOLDERS and message.installation not in holders:
                raise FormatError(f"{len(holders)} earlier installations hold power: release it")
        if isinstance(message, Request):
            return self._bounded_request(vehicle, message, enrolled)
        if isinstance(message, Status):
            if min(message.metered_kwh, message.shortfall_kwh) < 0:
                raise FormatError("a negative energy")
            if message.power_w > 2 * enrolled.most_w:  # a real excess is still shown
                self._note(vehicle, f"it reports {message.power_w / 1000:g} kW")
                message = replace(message, power_w=2 * enrolled.most_w)
        holdings = vehicle_limits.bounded_holdings(message.holdings, enrolled)
        if holdings is message.holdings:
            return message
        self._note(vehicle, _beyond("claims to hold", enrolled))
        return replace(message, holdings=holdings)

    def _bounded_request(self, vehicle: str, request: Request, enrolled: Enrolled) -> Request | Hello:
        needs = request.needs
        utc_s = self._ledger.now.utc_s
        if request.cluster >= MAX_CLUSTERS or not 0 <= (needs.fuel_price or 0) <= MAX_PRICE:
            raise FormatError("a cluster or a fuel price out of range")
        if abs(needs.at_s - utc_s) > DAY_S:
            # The answer to a hello books nothing, and sets its clock right.
            self._note(vehicle, "its clock is over a day off")
            return Hello(request.installation, request.nonce, Holdings())
        far_s = utc_s + _FAR_S
        if any(far_s < stay.start_s < OPEN_END_S or far_s < stay.end_s < OPEN_END_S for stay in needs.stays):
            raise FormatError("a date over ten years ahead")
        bounded = vehicle_limits.bounded_request(request, enrolled, self._ledger.grid.slot_s)
        self._most_w.pop(vehicle, None)
        if bounded is not request and _asked(bounded) != _asked(request):
            spent = len(bounded.firm | bounded.optional) < len(request.firm | request.optional)
            track(self._most_w, vehicle, 0 if spent else bounded.limits.max_w)
            self._note(vehicle, _beyond("asks for", enrolled))
        return bounded

    def _bounded_records(self, vehicle: str, batch: Records, enrolled: Enrolled) -> Records:
        now = self._ledger.now
        if not topics.is_name(batch.installation):
            raise FormatError("a bad installation")
        if not self._rate_limit.allows_records(vehicle, batch, now.mono_s):
            raise FormatError("too many meter records")
        records = []
        for record in batch.records:
            if max(record.end_s, record.arrive_s) > now.utc_s + DAY_S:
                # Refusing it would hold up every later record. Its energy counts, as of today.
                day_s = now.utc_s // DAY_S * DAY_S
                record = replace(record, arrive_s=day_s, start_s=day_s, end_s=day_s + 1)
            records.append(vehicle_limits.bounded_record(record, enrolled))
        if any((a.kwh, a.end_s) != (b.kwh, b.end_s) for a, b in zip(records, batch.records, strict=True)):
            self._note(vehicle, "a meter record with too much energy, or from the future")
        return replace(batch, records=tuple(records))

    def _note(self, vehicle: str, why: str) -> None:
        track(self._faults, vehicle, (self._ledger.now.mono_s, why[:120]))


def _asked(request: Request) -> object:
    """The parts of a request in which a cut is worth a warning."""
    needs = request.needs
    return request.limits, request.failsafe_draw, request.firm, request.optional, needs.capacity_kwh, len(needs.stays)


def _beyond(verb: str, enrolled: Enrolled) -> str:
    return f"it {verb} more than the {enrolled.max_kw:g} kW and {enrolled.capacity_kwh:g} kWh that it is enrolled with"
