"""What the core learns of a building, and books against."""

from dataclasses import replace

import pytest

from aggregator import events
from aggregator.core import Fleet
from aggregator.operator.caps_and_prices import Configured
from aggregator.pricing.forecast import Forecast
from aggregator.pricing.reprice import reprice
from aggregator.site_meter.readings import MeterRead, MeterReading
from aggregator.storage.sqlite import SqliteStore
from aggregator.wiring.circuits import Circuit, Connection, Wiring
from tests.files import BERLIN, at
from valleyfill.model.slots import Grid, Now
from valleyfill.model.tables import Span, Table
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Connected, Publish, Subscribing
from valleyfill.protocol.messages import Prices

CONFIG = Configured(wiring=Wiring({"main": Circuit("main", amps=40, lines=1, safe_amps=0)}, {"a": Connection("main")}))


class House:
    def __init__(self, folder, utc_s, config=CONFIG):
        self.store = SqliteStore(folder, 3600)
        self.now = Now(utc_s, 0)
        forecast = Forecast([], BERLIN)
        self.fleet = Fleet(
            grid=Grid(3600, 24), zone=BERLIN, config=config, forecast=forecast, stored=self.store.stored, now=self.now
        )
        self.left = {}
        for event in (Subscribing(), Connected(), events.Tick()):
            self.tell(event)

    def tell(self, event):
        for effect in self.fleet.handle(event, self.now):
            if isinstance(effect, events.Commit):
                self.store.commit(effect.changes)
                self.tell(events.Committed())
            elif isinstance(effect, events.Reprice):
                self.left = {limit.line: 40 * share for limit, share in effect.work.left_by_building.items()}
                self.tell(events.Repriced(reprice(effect.work)))
            elif isinstance(effect, Publish) and effect.topic == "prices/0":
                self.prices = codec.unpack(effect.payload, Prices)

    def draw(self, amps, until_s):
        while self.now.utc_s < until_s:
            self.now = Now(self.now.utc_s + 30, self.now.mono_s + 30)
            self.tell(MeterRead("main", MeterReading((amps,), amps * 250, 40, (self.now.mono_s,))))
            self.tell(events.Tick())
        self.tell(events.Tick())


def test_with_no_history_it_is_the_present_reading_and_an_evening_is_remembered_over_a_restart(tmp_path):
    house = House(tmp_path, at("17:00"))
    house.draw(5, at("18:00"))
    assert set(house.left["L1"]) == {34}
    house.draw(25, at("19:00"))
    house.draw(5, at("21:05"))
    house.store.close()
    house = House(tmp_path, at("11:50", 1))
    house.draw(2, at("12:00", 1))
    # A minute of each step falls into the next hour, and counts as its spread.
    for hour, amps in {15: 2, 17: 5, 18: 25, 19: 5}.items():
        assert amps + 0.8 <= 40 - house.left["L1"][hour - 12] <= amps + 4


def test_surplus_is_the_solar_table_less_the_building_and_does_not_last_into_the_night(tmp_path):
    solar = Table((Span(at("10:00"), at("16:00"), 5.0),))
    house = House(tmp_path, at("10:50"), replace(CONFIG, export_price=0.05, solar=solar))
    house.draw(-16, at("11:00"))
    assert house.prices.surplus_w[:7] == pytest.approx([4000] * 5 + [0] * 2, abs=100)
    assert not any(house.prices.surplus_w[7:23])
