"""The files that configure the demo's daemons, as a user's would."""

import json
import math
from datetime import datetime
from pathlib import Path

from simulator.demo.case import Case
from valleyfill.model.sessions import ChargingSession

_WATCHDOG_S = 30  # twice the usual, which halves the polls that take most of a run's time
_USUAL_VOLTS = 230.0


def volts_of(session: ChargingSession) -> float:
    """The voltage at which 6 A on one phase is the session's least power."""
    return session.min_kw * 1000 / 6 or _USUAL_VOLTS


def amps_of(session: ChargingSession) -> float:
    return session.max_kw * 1000 / volts_of(session)


def write_fleet(case: Case, folder: Path, broker_url: str) -> Path:
    files = {key: (case.folder / f"{key}.csv").resolve() for key in ("cap", "prices", "history")}
    lines = [f"{key} = {json.dumps(str(path), ensure_ascii=False)}" for key, path in files.items() if path.exists()]
    lines += ['fleet = "demo"', f'timezone = "{case.zone}"', "[broker]", f'url = "{broker_url}"']
    (folder / "fleet.toml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "fleet.toml"


def level_topic(vehicle: str) -> str:
    return f"cars/{vehicle}/level"


def write_agent(case: Case, session: ChargingSession, home: Path, broker_url: str, charger_url: str) -> Path:
    """The agent sees an empty battery just large enough for the energy asked, to be full by the departure."""
    leave = datetime.fromtimestamp(session.depart_s, case.zone)
    schedule = f'[[trip]]\ndate = {leave.date()}\nleave = {leave.time()}\ncharge_to = "100%"\n'
    return _write(case, session, home, broker_url, charger_url, schedule, f"capacity_kwh = {max(session.kwh, 0.01)}")


def write_learning_agent(case: Case, session: ChargingSession, home: Path, broker_url: str, charger_url: str) -> Path:
    """The agent knows the size of its car's battery, and no trips."""
    assert case.batteries
    battery = f'capacity_kwh = {case.batteries.capacities_kwh[session.vehicle]}\nstops_at = "100%"'
    path = _write(case, session, home, broker_url, charger_url, "learn = true\n", battery)
    if case.batteries.has_reader:
        path.write_text(f'{path.read_text()}[level]\nsource = "mqtt"\ntopic = "{level_topic(home.name)}"\n')
    return path


def _write(
    case: Case, session: ChargingSession, home: Path, broker_url: str, charger_url: str, schedule: str, battery: str
) -> Path:
    home.mkdir()
    (home / "schedule.toml").write_text(schedule)
    (home / "agent.toml").write_text(f"""
vehicle = "{home.name}"
fleet = "demo"
timezone = "{case.zone}"
[broker]
url = "{broker_url}"
[battery]
{battery}
consumption = "18 kWh/100km"
efficiency = 1
taper_above = "100%"
[charger]
model = "heidelberg"
url = "{charger_url}"
max_amps = {max(6, math.floor(amps_of(session) * 10 + 1e-6) / 10)}
phases = 1
volts = {volts_of(session)}
watchdog_s = {_WATCHDOG_S}
""")
    return home / "agent.toml"
