"""What a running aggregator tells the operator, in the terminal and on the dashboard."""

from collections.abc import Iterable
from datetime import tzinfo

from aggregator import feed_rows
from aggregator.circuit_rows import circuit_rows, circuit_warnings
from aggregator.operator import price_checks
from aggregator.operator.caps_and_prices import Configured, Inputs
from aggregator.operator.kept_records import MonthPeak
from aggregator.operator.push_results import LoggedPush
from aggregator.snapshot import FleetSnapshot, Holding, VehicleSnapshot
from aggregator.vehicle_rows import VehicleRows, never_heard_row
from aggregator.wording import named
from valleyfill.model.slots import DAY_S
from valleyfill.parsing.text import iso, spoken
from valleyfill.runtime.command_socket import Json


def status(snapshot: FleetSnapshot) -> Json:
    return summary(snapshot, [row for row, _ in vehicles(snapshot)])


def vehicles(snapshot: FleetSnapshot) -> list[tuple[Json, VehicleSnapshot | None]]:
    """A row for each vehicle, with those in trouble first. One that has never been heard from has no account."""
    row_of = VehicleRows(snapshot).row
    rows: list[tuple[Json, VehicleSnapshot | None]] = [(row, car) for car in snapshot.cars if (row := row_of(car))]
    rows += [(never_heard_row(vehicle), None) for vehicle in snapshot.never_heard]
    if wiring := snapshot.config.wiring:
        for row, _ in rows:
            connection = wiring.chargers.get(row["vehicle"])
            row["circuit"] = connection and connection.circuit
            row["lines"] = connection and connection.text
            if live := snapshot.meters.vehicles.get(row["vehicle"]):
                row |= {"live_amps": live.amps, "held_by": live.held_by or None, "safe_amps": live.safe_amps}
    rows.sort(key=lambda pair: _rank(pair[0]))
    return rows


def _rank(row: Json) -> tuple[float, bool, bool, str]:
    return -row["shortfall_kwh"], not row["trouble"], not row["online"], row["vehicle"]


def summary(snapshot: FleetSnapshot, rows: list[Json]) -> Json:
    zone = snapshot.zone
    slot_s = snapshot.grid.slot_s
    first = snapshot.grid.slot_at(snapshot.utc_s)
    trusted = snapshot.config.spared_a_reserve
    overloads_w = {
        slot: watts
        for slot, watts in snapshot.cap_overloads_w.items()
        if not 0 <= slot - first < len(snapshot.caps_w) or snapshot.has_cap(slot - first)
    }
    over_kw = max(overloads_w.values(), default=0) / 1000
    warnings = list(snapshot.problems)
    of_circuits: Json = {}
    if snapshot.circuits:
        of_circuits = {"has_cap": snapshot.has_cap(), "circuits": circuit_rows(snapshot, snapshot.circuits)}
        warnings += circuit_warnings(snapshot, snapshot.circuits, of_circuits["circuits"])
    tops = (circuit for circuit in snapshot.config.wiring.circuits.values() if not circuit.parent)
    if snapshot.config.export_price is not None and all(top.safe_amps is None for top in tops):
        warnings.append("export_price does nothing without a meter on the circuit that the supply feeds. Add one.")
    if over_kw:
        since = spoken(max(snapshot.utc_s, min(overloads_w) * slot_s), zone)
        warnings.append(
            f"From {since}, chargers' failsafe reserves, or vehicles that are silent or yet to confirm, "
            f"hold up to {over_kw:g} kW over the cap."
        )
    if snapshot.listening:
        warnings.append("The aggregator grants nothing until it has heard what the vehicles hold.")
    if short := sum(row["shortfall_kwh"] > 0 for row in rows):
        warnings.append(f"{short} of {len(rows)} vehicles will be short.")
    if others := [f"{row['vehicle']} ({row['trouble']})" for row in rows if _has_more_trouble(row)]:
        warnings.append(f"Look at {named(others)}.")
    if short and (holding := [row["vehicle"] for row in rows if row["silent"] and row["floor_kw"]]):
        warnings.append(
            f"Room stays reserved for {named(holding)}, since a silent agent's charger may be on. "
            'Restart the agent, or switch the charger off and free its room with "valleyfill-fleet release".'
        )
    warnings.append(snapshot.at_risk.sentence(zone))
    warnings += feed_rows.warnings(snapshot)
    warnings.append(price_checks.running_out(snapshot.tariff, snapshot.utc_s, zone, snapshot.config.has_price_feeds))
    warnings.append(price_checks.gaps_note(snapshot.tariff, zone, snapshot.utc_s, snapshot.utc_s + DAY_S))
    warnings.append(price_checks.missing_price_note(snapshot.config.missing_price, snapshot.tariff))
    warnings = list(filter(None, warnings))
    return {
        "fleet": snapshot.name,
        "time": iso(snapshot.utc_s, zone),
        "ok": not warnings,
        "headline": f"Needs attention. {warnings[0]}" if warnings else _all_is_well(snapshot, rows),
        "cap_kw": snapshot.caps_w[0] / 1000,
        "booked_kw": snapshot.booked_w[0] / 1000,
        "metered_kw": round(sum(row["power_kw"] or 0.0 for row in rows), 3),
        "over_cap_kw": over_kw,
        **snapshot.at_risk.as_json(),
        "trusted_kw": sum(row["floor_kw"] for row in rows if row["vehicle"] in trusted and row["online"]),
        "prices_until": iso(snapshot.tariff.spans[-1].end_s, zone) if snapshot.tariff.spans else None,
        "next_day": [
            {"start": iso((first + i) * slot_s, zone), "cap_kw": cap_w / 1000, "booked_kw": snapshot.booked_w[i] / 1000}
            for i, cap_w in enumerate(snapshot.caps_w[: DAY_S // slot_s])
        ],
        "currency": snapshot.config.currency or None,
        **({"feeds": feed_rows.rows(snapshot)} if snapshot.feeds else {}),
        **of_circuits,
        **_dimming(snapshot),
        **_peak(snapshot),
        "vehicles": rows,
        "pushes": pushes(snapshot.pushes, zone),
        "warnings": warnings,
    }


def _all_is_well(snapshot: FleetSnapshot, rows: list[Json]) -> str:
    if not rows:
        return "All is well. No vehicle has been heard from yet."
    within = "within every limit" if snapshot.circuits else "under the cap"
    if waiting := [row["vehicle"] for row in rows if row["awaits_turn"]]:
        return f"All is well: every vehicle should be ready, {within}. Waiting for a turn: {named(waiting)}."
    return f"All is well: every vehicle will be ready, {within}."


def _dimming(snapshot: FleetSnapshot) -> Json:
    if not snapshot.config.dims:
        return {}
    dimmed = snapshot.inputs.dimmed
    slot_end_s = (snapshot.grid.slot_at(snapshot.utc_s) + 1) * snapshot.grid.slot_s
    in_slot = snapshot.inputs.caps(snapshot.config, snapshot.utc_s, slot_end_s)
    return {
        "cap_source": min(in_slot, key=lambda pair: pair[0].value)[1],
        "dimming": dimmed and {"since": iso(dimmed.since_s, snapshot.zone), "kw": dimmed.kw},
    }


def _peak(snapshot: FleetSnapshot) -> Json:
    if (peak := snapshot.peak) is None:
        return {}
    rest = {"level_kw": peak.level_w / 1000, "measured_at": "meter" if peak.is_metered else "chargers"}
    return {"peak": month_peak(peak.paid, snapshot.zone) | rest}


def month_peak(peak: MonthPeak, zone: tzinfo) -> Json:
    return {
        "month": peak.month,
        "kw": peak.watts / 1000,
        "start": iso(peak.start_s, zone) if peak.watts else None,
        "minutes": peak.window_s // 60,
        "cost": round(peak.cost, 6),
    }


def _has_more_trouble(row: Json) -> bool:
    """More than a shortfall, of which there is a warning of its own."""
    return bool(row["trouble"] and not row["only_short"])


def pushes(log: Iterable[LoggedPush], zone: tzinfo) -> list[Json]:
    return [
        {"time": iso(p.time_s, zone), "what": p.what, "by": p.by, "ok": bool(p.ok), "message": p.message} for p in log
    ]


def caps(inputs: Inputs, config: Configured, start_s: float, end_s: float, zone: tzinfo) -> list[Json]:
    return [
        {"start": iso(span.start_s, zone), "end": iso(span.end_s, zone), "kw": span.value, "source": origin}
        for span, origin in inputs.caps(config, start_s, end_s)
    ]


def holding(held: Holding, zone: tzinfo) -> Json:
    return {
        "known": held.known,
        "kw": held.most_w / 1000,
        "until": None if held.until_s is None else iso(held.until_s, zone),
        "confirming": held.confirming,
    }
