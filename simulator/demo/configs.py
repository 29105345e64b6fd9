"""The files that configure the demo's daemons, as a user's would."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

from simulator.demo.case import Case
from simulator.wired_site import WiredSite
from valleyfill.model.sessions import ChargingSession
from valleyfill.parsing.text import iso

_WATCHDOG_S = 30  # twice the usual, which halves the polls that take most of a run's time
_USUAL_VOLTS = 230.0


def volts_of(case: Case, session: ChargingSession) -> float:
    """That of its station, or else the voltage at which 6 A on one phase is the session's least power."""
    if case.site:
        return case.site.stations[session.station].volts
    return session.min_kw * 1000 / 6 or _USUAL_VOLTS


def phases_of(case: Case, session: ChargingSession) -> int:
    """Those that the car draws on."""
    return case.site.stations[session.station].phases_of(session) if case.site else 1


def amps_of(case: Case, session: ChargingSession) -> float:
    return session.max_kw * 1000 / volts_of(case, session) / phases_of(case, session)


def vehicle_name(number: int) -> str:
    """Of the agent that serves a session, by its place in the case."""
    return f"car-{number}"


def write_fleet(case: Case, folder: Path, broker_url: str) -> Path:
    files = {key: (case.folder / f"{key}.csv").resolve() for key in ("cap", "prices", "history")}
    if case.site and case.history:
        files["history"] = _write_history(case, _station_names(case.site), folder / "history.csv")
    lines = [f"{key} = {json.dumps(str(path), ensure_ascii=False)}" for key, path in files.items() if path.exists()]
    lines += ['fleet = "demo"', f'timezone = "{case.zone}"', "[broker]", f'url = "{broker_url}"']
    if case.site:
        lines += _circuit_sections(case, case.site)
    (folder / "fleet.toml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "fleet.toml"


def _station_names(site: WiredSite) -> dict[str, str]:
    """A station's own name may be none that a vehicle can have."""
    return {name: f"station-{number}" for number, name in enumerate(site.stations)}


def _circuit_sections(case: Case, site: WiredSite) -> list[str]:
    """Each agent is wired as its station is. So is the station's own name, by which the history goes."""
    stations = {vehicle: name for name, vehicle in _station_names(site).items()}
    stations |= {vehicle_name(number): session.station for number, session in enumerate(case.sessions)}
    chargers = defaultdict(list)
    for vehicle, name in stations.items():
        connection = site.stations[name].connection
        chargers[connection.circuit].append(f'{vehicle} = "{connection.text}"')
    lines = []
    for circuit in site.circuits.values():
        lines += ["[[circuit]]", f"name = {json.dumps(circuit.name, ensure_ascii=False)}", f"amps = {circuit.amps}"]
        if circuit.parent:
            lines.append(f"parent = {json.dumps(circuit.parent, ensure_ascii=False)}")
        lines.append(f"chargers = {{ {', '.join(chargers[circuit.name])} }}")
    return lines


def _write_history(case: Case, names: Mapping[str, str], path: Path) -> Path:
    """A live fleet's history names each plug-in's charger as its vehicle."""
    rows = ["vehicle,arrive,depart,kwh,max_kw"]
    for each in case.history:
        times = f"{iso(each.arrive_s, case.zone)},{iso(each.depart_s, case.zone)}"
        rows.append(f"{names.get(each.station, '')},{times},{each.kwh:.4f},{each.max_kw:.4f}")
    path.write_text("\n".join(rows), encoding="utf-8")
    return path.resolve()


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
max_amps = {max(6, math.floor(amps_of(case, session) * 10 + 1e-6) / 10)}
phases = {case.site.stations[session.station].phases if case.site else 1}
volts = {volts_of(case, session)}
watchdog_s = {_WATCHDOG_S}
""")
    return home / "agent.toml"
