"""What the operator is told of the circuits: each one's lines against their limits, and what is wrong."""

import itertools

from aggregator.operator.circuit_loads import CircuitLoads, LimitLoad
from aggregator.operator.meter_reports import MeterReport
from aggregator.snapshot import FleetSnapshot
from aggregator.wiring.circuits import LINES, Circuit
from aggregator.wiring.loading import PER_AMP, PER_W, Kind
from aggregator.wording import named
from valleyfill.parsing.text import spoken
from valleyfill.runtime.command_socket import Json

_UNITS = {Kind.LINE: "A", Kind.POWER: "kW", Kind.UNBALANCE: "A", Kind.SAFE: "A"}


def circuit_rows(snapshot: FleetSnapshot, circuits: CircuitLoads) -> list[Json]:
    """Those that are exceeded come first, and then the fullest."""
    wiring = snapshot.config.wiring
    by_circuit = itertools.groupby(circuits.loads, lambda load: load.limit.circuit)
    rows = [_row(wiring.circuits[name], list(loads)) for name, loads in by_circuit]
    for row in rows:
        if report := snapshot.meters.meters.get(row["circuit"]):
            _add_meter(row, wiring.circuits[row["circuit"]], report)
    return sorted(rows, key=lambda row: (not row["over"], -row["percent"], -row["most_percent"], row["circuit"]))


def circuit_warnings(snapshot: FleetSnapshot, circuits: CircuitLoads, rows: list[Json]) -> list[str]:
    """`rows` are those of the circuits."""
    warnings = []
    if slots := [load.over_from_slot for load in circuits.loads if load.over_from_slot is not None]:
        since = spoken(max(snapshot.utc_s, min(slots) * snapshot.grid.slot_s), snapshot.zone)
        exceeded = (
            f"{row['circuit']} {each['what']} ({each['most_booked']:g} of {each['limit']:g} {each['unit']})"
            for row in rows
            for each in row["limits"]
            if each["over"]
        )
        warnings.append(
            f"From {since}, chargers' failsafe reserves, or vehicles that are silent or yet to confirm, "
            f"hold more than a circuit allows: {named(exceeded)}."
        )
    warnings += _meter_warnings(snapshot)
    if circuits.on_more_phases:
        warnings.append(
            f"By agent.toml, {named(circuits.on_more_phases)} has more phases than its circuit in fleet.toml gives it "
            "lines, so the others are not protected. Correct one of the two."
        )
    vehicles = {*(car.vehicle for car in snapshot.cars), *snapshot.never_heard}
    if unwired := sorted(vehicles - snapshot.config.wiring.chargers.keys()):
        warnings.append(
            f"No circuit names {named(unwired)}. Such a vehicle counts on every line of every circuit. "
            f'Run "valleyfill-fleet enrol {unwired[0]} --circuit NAME --lines L1L2L3", with its real wiring.'
        )
    if circuits.starved_old_agents:
        warnings.append(
            f"The circuits leave nothing for {named(circuits.starved_old_agents)}. An agent of release 0.1 does not "
            "tell its phases, so all its power counts on each line. Upgrade it."
        )
    return warnings


def _meter_warnings(snapshot: FleetSnapshot) -> list[str]:
    warnings = []
    for name, report in snapshot.meters.meters.items():
        if report.problem:
            safe_amps = snapshot.config.wiring.circuits[name].safe_amps
            left = f"only safe_amps, {safe_amps:g} A" if safe_amps else "nothing, since safe_amps is 0"
            warnings.append(f"The meter of the circuit {name} is lost, so its chargers get {left}. {report.problem}")
        warnings += [f"Circuit {name}: {finding.text}" for finding in report.findings.values() if not finding.ok]
    if left_out := [f"{vehicle} (circuit {name})" for vehicle, name in snapshot.meters.left_out]:
        warnings.append(
            f"safe_amps leaves nothing for {named(left_out)}. It must hold all that a charger could give 30 s after "
            "losing its agent, and all the power of an agent of release 0.1. Raise safe_amps if the building always "
            "leaves that much, or shorten the charger's watchdog, or upgrade the agent."
        )
    return warnings


def _add_meter(row: Json, circuit: Circuit, report: MeterReport) -> None:
    reading = report.reading
    row["meter"] = {
        "amps": [round(amps, 2) for amps in reading.amps[: circuit.lines]] if reading else None,
        "power_kw": round(reading.power_w / 1000, 3) if reading else None,
        "problem": report.problem,
        "safe_amps": circuit.safe_amps,
        "checks": [{"vehicle": name, "ok": each.ok, "text": each.text} for name, each in report.findings.items()],
    }
    measured = dict(zip(LINES, row["meter"]["amps"] or (), strict=False)) | {Kind.POWER.value: row["meter"]["power_kw"]}
    for limit in row["limits"]:
        limit["measured"] = measured.get(limit["what"])
        if limit["measured"] is not None:
            row["percent"] = max(row["percent"], _percent(abs(limit["measured"]), limit["limit"]))


def _row(circuit: Circuit, loads: list[LimitLoad]) -> Json:
    """Several sums may stand behind one line, or behind the unbalance. The highest is shown."""
    by_what: dict[str, list[LimitLoad]] = {}
    for load in loads:
        limit = load.limit
        if limit.line not in LINES[circuit.lines :]:
            by_what.setdefault(limit.line if limit.kind is Kind.LINE else limit.kind.value, []).append(load)
    limits = [_limit(what, each) for what, each in by_what.items()]
    # What is safe without a meter is all handed out as a rule, which does not make the circuit full.
    rated = [each for each in limits if each["what"] != Kind.SAFE.value]
    return {
        "circuit": circuit.name,
        "parent": circuit.parent or None,
        "percent": max(_percent(each["booked"], each["limit"]) for each in rated),
        "most_percent": max(_percent(each["most_booked"], each["limit"]) for each in rated),
        "over": any(each["over"] for each in limits),
        "limits": limits,
    }


def _limit(what: str, loads: list[LimitLoad]) -> Json:
    limit = loads[0].limit
    per_unit = 1000 * PER_W if limit.kind is Kind.POWER else PER_AMP
    return {
        "what": what,
        "unit": _UNITS[limit.kind],
        "limit": limit.most / per_unit,
        "booked": round(max(load.now for load in loads) / per_unit, 2),
        "most_booked": round(max(load.most for load in loads) / per_unit, 2),
        "over": any(load.over_from_slot is not None for load in loads),
    }


def _percent(booked: float, limit: float) -> int:
    """A circuit that is set to zero is full."""
    return round(100 * booked / limit) if limit else 100
