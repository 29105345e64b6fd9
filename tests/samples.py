"""One of each machine message, from a vehicle and to it, and an aggregator's decisions to give them to."""

from dataclasses import replace

from aggregator.core import Fleet, Stored
from aggregator.operator.caps_and_prices import Configured
from aggregator.pricing.forecast import Forecast
from tests.files import BERLIN, at
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import Grid, Now
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Connected, Received
from valleyfill.protocol.messages import Busy, Confirm, Grant, Hello, Holdings, Presence, Request, Stamp, Status
from valleyfill.protocol.metering import Record, Records

START_S = at("18:00")
GRID = Grid(900, 96)
FIRST = GRID.slot_at(START_S)
POWER = dict.fromkeys(range(FIRST, FIRST + 8), 11_000)
NEEDS = Needs(START_S, 10, 60, (Stay(START_S - 60, at("07:00", 1), 30, 15, 40),))
REQUEST = Request("card", 1, 1, Stamp(), 0, True, NEEDS, Limits(4000, 11_000), POWER, {})
STATUS = Status("card", "charging", 11_000, 5.0, 0.0, Holdings(Stamp(1, 1), 900, POWER))
RECORDS = Records("card", (Record(1, START_S - 3600, START_S - 600, START_S - 300, 0.9, 11_000, True),))
FROM_VEHICLE = [
    ("request", Hello("card", 1, STATUS.holdings)),
    ("request", REQUEST),
    ("request", Confirm("card", Stamp(1, 1))),
    ("status", STATUS),
    ("online", Presence("card", True)),
    ("meter", RECORDS),
]
_FORECAST = Forecast([], BERLIN)


class Hub:
    def __init__(self, cap_kw=200, **roster):
        self.now = Now(START_S, 1000.0)
        self.fleet = Fleet(GRID, BERLIN, Configured(cap_kw=cap_kw), _FORECAST, Stored(), self.now)
        self.fleet.admission.set_roster(roster, {})
        self.fleet.on_link(Connected(), self.now)
        self.wait(2)

    def wait(self, seconds):
        self.now = Now(self.now.utc_s + seconds, self.now.mono_s + seconds)
        outcome = self.fleet.step(self.now)
        self.fleet.on_committed(outcome)
        return outcome.messages

    def send(self, vehicle, message, leaf="request"):
        """The grant that answers it, if any."""
        payload = message if isinstance(message, bytes) else codec.pack(message)
        self.fleet.on_link(Received(f"vehicle/{vehicle}/{leaf}", payload), self.now)
        grants = [sent.payload for sent in self.wait(0) if sent.topic == f"vehicle/{vehicle}/grant"]
        return codec.unpack(grants[-1], Grant, Busy) if grants else None

    def ask(self, vehicle, installation="card", **changes):
        self.send(vehicle, Presence(installation, True), "online")
        known = self.send(vehicle, Hello(installation, 1, Holdings()))
        request = replace(REQUEST, installation=installation, seq=known.seq + 1, basis=known.stamp, **changes)
        return self.send(vehicle, request)
