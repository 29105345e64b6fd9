"""What the daemon tells its core of the site's meters and the dimming signal."""

import pytest

from aggregator.core import Fleet
from aggregator.site_meter.readings import DimmingRead, MeterRead
from simulator.devices.site_meters.eastron import Sdm630
from tests.files import at, write_fleet


@pytest.fixture
def told(monkeypatch):
    events = []
    handle = Fleet.handle

    def listen(fleet, event, now):
        if isinstance(event, MeterRead | DimmingRead):
            events.append(event)
        return handle(fleet, event, now)

    monkeypatch.setattr(Fleet, "handle", listen)
    return events


def test_a_meter_is_read_twice_a_second(site, told):
    site.open(at("18:00"), cap_kw=10)
    url = site.enter_context(site.server.on_tcp(Sdm630(lambda: (10, -4, 0))))
    site.stop_fleet()
    write_fleet(
        site.folder / "fleet",
        site.broker,
        circuit=[{"name": "main", "amps": 25, "meter": {"model": "sdm630", "url": url}}],
    )
    site.start_fleet()
    site.run_for(10)
    assert len(told) == 21
    assert told[-1].reading.amps == (10, -4, 0)
