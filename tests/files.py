"""Config files for tests. The usual car is 50 kWh on 10 kW, with no losses and no taper, in Berlin."""

import contextlib
import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

BERLIN = ZoneInfo("Europe/Berlin")
MONDAY = datetime(2027, 1, 11, tzinfo=BERLIN)


def at(clock, day=0):
    """Unix seconds of a time of day, `day` days after the Monday."""
    hours, minutes, *seconds = map(int, clock.split(":"))
    return (MONDAY + timedelta(days=day, hours=hours, minutes=minutes, seconds=sum(seconds))).timestamp()


def iso(utc_s):
    return datetime.fromtimestamp(utc_s, BERLIN).isoformat()


def price_table(bands, usual=0.30, start_s=None, hours=24 * 7):
    """Hourly CSV. `bands` maps (from, until) in Unix seconds to a price."""
    start_s = at("00:00") if start_s is None else start_s
    rows = ["time,price"]
    for hour_s in range(int(start_s), int(start_s) + hours * 3600, 3600):
        rows.append(f"{iso(hour_s)},{next((p for (a, b), p in bands.items() if a <= hour_s < b), usual)}")
    return "\n".join(rows) + "\n"


def due(utc_s, percent):
    """A schedule of one dated trip."""
    leave = datetime.fromtimestamp(utc_s, BERLIN)
    return f'[[trip]]\ndate = {leave.date()}\nleave = "{leave:%H:%M}"\ncharge_to = "{percent}%"\n'


def toml(values, within=""):
    values = dict(values)
    circuits = [f"\n[[circuit]]\n{toml(circuit, 'circuit.')}" for circuit in values.pop("circuit", ())]
    circuits += [f"\n[[feed]]\n{toml(feed)}" for feed in values.pop("feed", ())]
    plain = [f"{key} = {json.dumps(value)}" for key, value in values.items() if not isinstance(value, dict | None)]
    sections = [f"\n[{within}{k}]\n{toml(v, f'{within}{k}.')}" for k, v in values.items() if isinstance(v, dict)]
    return "\n".join(plain + sections + circuits) + "\n"


def write_agent(folder, schedule, broker="mqtt://127.0.0.1:1", url="tcp://127.0.0.1:1", battery=(), charger=(), **top):
    folder.mkdir(exist_ok=True)
    values = {"vehicle": folder.name, "fleet": "depot", "timezone": "Europe/Berlin", **top}
    values |= {"schedule": "schedule.toml", "state_dir": "state", "broker": {"url": broker}}
    usual_battery = {"capacity_kwh": 50, "consumption": "20 kWh/100km", "efficiency": 1, "taper_above": "100%"}
    values["battery"] = usual_battery | dict(battery)
    values["charger"] = {"model": "heidelberg", "url": url, "max_amps": 40, "phases": 1, "volts": 250} | dict(charger)
    (folder / "schedule.toml").write_text(schedule)
    (folder / "agent.toml").write_text(toml(values))
    return folder / "agent.toml"


def write_fleet(folder, broker, prices=None, **top):
    folder.mkdir(exist_ok=True)
    if prices:
        (folder / "prices.csv").write_text(prices)
    values = {"fleet": "depot", "timezone": "Europe/Berlin", "state_dir": "state", "prices": prices and "prices.csv"}
    (folder / "fleet.toml").write_text(toml(values | top | {"broker": {"url": broker}}))
    return folder / "fleet.toml"


@contextlib.contextmanager
def unwritable_ledger(daemon):
    """SQLite itself refuses every write to the ledger of an aggregator that runs in this process."""
    daemon._store._db.execute("PRAGMA query_only = ON")
    yield
    daemon._store._db.execute("PRAGMA query_only = OFF")
