"""The config files that `init` and `enrol` write. The samples in config/ show every other key."""

import json
from pathlib import Path

from aggregator.wiring.circuits import LINES, Circuit

SCHEDULE = """\
# The driver's trips. Edits take effect without a restart. With no trips, the car charges to 80% by 07:00.
reserve = "20%"                      # left in the battery after every trip

# [[trip]]
# days = "Mon-Fri"
# leave = "07:30"
# back = "17:45"
# distance = "68 km"                 # there and back
"""


def fleet_toml(fleet: str, zone: str, cap_kw: float | None, port: int, fuse: Circuit | None = None) -> str:
    cap = "" if cap_kw is None else f"cap_kw = {cap_kw:.10g}\n"
    return f"""\
# The aggregator of one fleet, under one cap. Relative paths are relative to this file.

fleet = "{fleet}"
timezone = "{zone}"
state_dir = "state"
{cap}
[broker]
url = "mqtts://127.0.0.1:{port}"
ca_file = "ca.pem"
username = "aggregator"
password_file = "aggregator.password"

[operator]
username = "operator"
password_file = "operator.password"
{_circuit(fuse) if fuse else ""}"""


def _circuit(fuse: Circuit) -> str:
    lines = "" if fuse.lines == len(LINES) else f"lines = {fuse.lines}\n"
    return f"""
# The main fuse, on each line. Without a site meter, take the most that the building itself draws off amps.
[[circuit]]
name = "{fuse.name}"
amps = {fuse.amps:.10g}
{lines}"""


def mosquitto_conf(folder: Path, port: int, address: str, user: str) -> str:
    return f"""\
# Mosquitto 2 for valleyfill. Start it with "mosquitto -c" and this file; SIGHUP makes it read the logins again.

# Started as root, it becomes the owner of its files.
user {user}

# Without this, each request and its answer wait some 90 ms for TCP acknowledgements.
set_tcp_nodelay true
# What does not fit a client's queue is dropped. An aggregator that starts is sent two retained messages for each
# vehicle at once, and may get a request from each meanwhile: this is for 100,000 vehicles.
max_queued_messages 300000
# So that large messages for a stuck client cannot fill the memory.
max_queued_bytes 150000000
# Or the aggregator gets only 20 messages for each round trip.
max_inflight_messages 1000
# A little over the largest table that the aggregator takes.
max_packet_size 8100000

# So that another fleet can have a listener with logins of its own.
per_listener_settings true

{f"listener {port} {address}".strip()}
allow_anonymous false
password_file {folder / "mosquitto.passwd"}
acl_file {folder / "mosquitto.acl"}
# Or one vehicle could knock another off by taking its client id. A second login under a name ends the first.
use_username_as_clientid true
certfile {folder / "broker.pem"}
keyfile {folder / "broker.key"}
"""


def mosquitto_acl(fleet: str) -> str:
    root = f"valleyfill/{fleet}"
    return f"""\
# Who may do what in the fleet "{fleet}". A vehicle's login is its name, and is never aggregator or operator.

pattern read {root}/clusters
pattern read {root}/prices/+
pattern read {root}/vehicle/%u/grant
pattern read {root}/vehicle/%u/receipt
pattern write {root}/vehicle/%u/request
pattern write {root}/vehicle/%u/meter
pattern write {root}/vehicle/%u/status
pattern write {root}/vehicle/%u/online

user aggregator
topic readwrite {root}/#

{operator_rules(fleet, "operator")}
# For a battery level that comes through this broker: its source writes the topic, and one vehicle reads it.
#user teslamate
#topic write teslamate/#
#user van-07
#topic read teslamate/cars/1/usable_battery_level

# For a site meter or a dimming signal that comes through this broker: only its source may write the topics.
#user site-meter
#topic write site/#
#user aggregator
#topic read site/#
"""


def operator_rules(fleet: str, login: str) -> str:
    return f"""\
user {login}
topic write valleyfill/{fleet}/operator/prices
topic write valleyfill/{fleet}/operator/cap
topic read valleyfill/{fleet}/operator/result
"""


def agent_toml(top: dict[str, str], broker: dict[str, str], values: dict[str, object]) -> str:
    charger = {key: value for key, value in values.items() if key != "capacity_kwh"}
    return f"""\
# The agent of one vehicle or charger. Relative paths are relative to this file. Restart the agent after an edit.

{_lines(dict(top))}
schedule = "schedule.toml"
state_dir = "state"

[broker]
{_lines(dict(broker))}

[battery]
capacity_kwh = {values["capacity_kwh"]:g}
consumption = "18 kWh/100km"

[charger]
# max_amps is no more than the circuit and the cable are rated for.
{_lines(charger)}
"""


def _lines(values: dict[str, object]) -> str:
    return "\n".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items())
