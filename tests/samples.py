"""One of each machine message, from a vehicle and to it, and an aggregator's core to give them to."""

from dataclasses import replace

from aggregator import events
from aggregator.core import Fleet
from aggregator.operator.caps_and_prices import Configured
from aggregator.pricing.forecast import Forecast
from aggregator.stored import Stored
from tests.files import BERLIN, at
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.model.slots import Grid, Now
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Connected, Publish, Received
from valleyfill.protocol.messages import Busy, Confirm, Grant, Hello, Holdings, Presence, Request, Stamp, Status
from valleyfill.protocol.metering import Record, Records

START_S = at("18:00")
GRID = Grid(900, 96)
FIRST = GRID.slot_at(START_S)
POWER = dict.fromkeys(range(FIRST, FIRST + 8), 11_000)
NEEDS = Needs(START_S, 10, 60, (Stay(START_S - 60, at("07:00", 1), 30, 15, 40),))
REQUEST = Request(
    installation="card",
    nonce=1,
    seq=1,
    basis=Stamp(),
    cluster=0,
    plugged=True,
    needs=NEEDS,
    limits=Limits(4000, 11_000),
    firm=POWER,
    optional={},
)
STATUS = Status(
    installation="card",
    state="charging",
    power_w=11_000,
    metered_kwh=5.0,
    shortfall_kwh=0.0,
    holdings=Holdings(Stamp(1, 1), 900, POWER),
)
RECORDS = Records(
    "card",
    (
        Record(
            number=1,
            arrive_s=START_S - 3600,
            start_s=START_S - 600,
            end_s=START_S - 300,
            kwh=0.9,
            max_w=11_000,
            left=True,
        ),
    ),
)
FROM_VEHICLE = [
    ("request", Hello("card", 1, STATUS.holdings)),
    ("request", REQUEST),
    ("request", Confirm("card", Stamp(1, 1))),
    ("status", STATUS),
    ("online", Presence("card", True)),
    ("meter", RECORDS),
]
_FORECAST = Forecast([], BERLIN)


class FleetCore:
    """The aggregator's core, connected and booking, with a disk that always works."""

    def __init__(self, cap_kw=200, **roster):
        self.now = Now(START_S, 1000.0)
        self.effects = []
        config = Configured(cap_kw=cap_kw)
        self.fleet = Fleet(grid=GRID, zone=BERLIN, config=config, forecast=_FORECAST, stored=Stored(), now=self.now)
        self.tell(events.RosterChanged(roster, {}))
        self.tell(Connected())
        self.wait(2)

    def tell(self, event):
        effects = self.fleet.handle(event, self.now)
        if any(isinstance(effect, events.Commit) for effect in effects):
            effects += self.fleet.handle(events.Committed(), self.now)
        self.effects += effects
        return effects

    def wait(self, seconds):
        self.now = Now(self.now.utc_s + seconds, self.now.mono_s + seconds)
        return self.tell(events.Tick())

    def send(self, vehicle, message, leaf="request"):
        """The grant that answers it, if any. Raises the FormatError for which the message was refused."""
        payload = message if isinstance(message, bytes) else codec.pack(message)
        effects = self.tell(Received(f"vehicle/{vehicle}/{leaf}", payload)) + self.wait(0)
        for effect in effects:
            if isinstance(effect, events.MessageRefused):
                raise effect.error
        sent = [
            effect for effect in effects if isinstance(effect, Publish) and effect.topic == f"vehicle/{vehicle}/grant"
        ]
        return codec.unpack(sent[-1].payload, Grant, Busy) if sent else None

    def last(self, kind):
        return [effect for effect in self.effects if isinstance(effect, kind)][-1]

    def pricing_input(self):
        """Of the fleet as it is now. The work that the core asked for earlier is given up."""
        self.tell(events.Repriced(None))
        self.tell(events.ConfigChanged(self.fleet.snapshot().config, _FORECAST))
        (reprice,) = [effect for effect in self.wait(0) if isinstance(effect, events.Reprice)]
        return reprice.work

    def ask(self, vehicle, installation="card", **changes):
        self.send(vehicle, Presence(installation, True), "online")
        known = self.send(vehicle, Hello(installation, 1, Holdings()))
        request = replace(REQUEST, installation=installation, seq=known.seq + 1, basis=known.stamp, **changes)
        return self.send(vehicle, request)
