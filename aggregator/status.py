"""What a running aggregator tells the operator, in the terminal and on the dashboard."""

import functools
from collections.abc import Iterable
from datetime import tzinfo

from aggregator.operator import price_checks
from aggregator.operator.caps_and_prices import Configured, Inputs
from aggregator.operator.push_results import LoggedPush
from aggregator.snapshot import FleetSnapshot, Holding, VehicleSnapshot
from aggregator.wording import named
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, gains_kwh, shortfalls_kwh
from valleyfill.model.slots import DAY_S
from valleyfill.parsing.text import iso, spoken
from valleyfill.protocol.messages import Quirk
from valleyfill.runtime.command_socket import Json

_departure = functools.lru_cache(maxsize=4096)(iso)


def status(snapshot: FleetSnapshot) -> Json:
    return summary(snapshot, [row for row, _ in vehicles(snapshot)])


def vehicles(snapshot: FleetSnapshot) -> list[tuple[Json, VehicleSnapshot]]:
    """A row for each vehicle, with those in trouble first."""
    rows = [(row, car) for car in snapshot.cars if (row := _vehicle(snapshot, car))]
    rows.sort(
        key=lambda pair: (-pair[0]["shortfall_kwh"], not pair[0]["trouble"], not pair[0]["online"], pair[1].vehicle)
    )
    return rows


def summary(snapshot: FleetSnapshot, rows: list[Json]) -> Json:
    zone = snapshot.zone
    slot_s = snapshot.grid.slot_s
    first = snapshot.grid.slot_at(snapshot.utc_s)
    trusted = snapshot.config.trusted
    over_w = [booked_w - cap_w for booked_w, cap_w in zip(snapshot.booked_w, snapshot.caps_w, strict=True)]
    over_kw = max(0, *over_w) / 1000
    warnings = list(snapshot.problems)
    if over_kw:
        since = spoken(max(snapshot.utc_s, (first + next(i for i, w in enumerate(over_w) if w > 0)) * slot_s), zone)
        warnings.append(
            f"From {since}, chargers' failsafe reserves, or vehicles that are silent or yet to confirm, "
            f"hold up to {over_kw:g} kW over the cap."
        )
    if snapshot.listening:
        warnings.append("The aggregator grants nothing until it has heard what the vehicles hold.")
    if short := sum(row["shortfall_kwh"] > 0 for row in rows):
        warnings.append(f"{short} of {len(rows)} vehicles will be short.")
    if others := [
        f"{row['vehicle']} ({row['trouble']})" for row in rows if row["trouble"] and not row["shortfall_kwh"]
    ]:
        warnings.append(f"Look at {named(others)}.")
    warnings.append(price_checks.running_out(snapshot.tariff, snapshot.utc_s, zone))
    warnings.append(price_checks.gaps_note(snapshot.tariff, zone, snapshot.utc_s, snapshot.utc_s + DAY_S))
    warnings = list(filter(None, warnings))
    well = (
        "All is well: every vehicle will be ready, under the cap."
        if rows
        else "All is well. No vehicle has been heard from yet."
    )
    return {
        "fleet": snapshot.name,
        "time": iso(snapshot.utc_s, zone),
        "ok": not warnings,
        "headline": f"Needs attention. {warnings[0]}" if warnings else well,
        "cap_kw": snapshot.caps_w[0] / 1000,
        "booked_kw": snapshot.booked_w[0] / 1000,
        "metered_kw": round(sum(row["power_kw"] or 0.0 for row in rows), 3),
        "over_cap_kw": over_kw,
        "trusted_kw": sum(row["floor_kw"] for row in rows if row["vehicle"] in trusted and row["online"]),
        "prices_until": iso(snapshot.tariff.spans[-1].end_s, zone) if snapshot.tariff.spans else None,
        "next_day": [
            {"start": iso((first + i) * slot_s, zone), "cap_kw": cap_w / 1000, "booked_kw": snapshot.booked_w[i] / 1000}
            for i, cap_w in enumerate(snapshot.caps_w[: DAY_S // slot_s])
        ],
        "vehicles": rows,
        "pushes": pushes(snapshot.pushes, zone),
        "warnings": warnings,
    }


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


def _vehicle(snapshot: FleetSnapshot, car: VehicleSnapshot) -> Json | None:
    """None for an earlier installation that holds nothing any more."""
    first = snapshot.grid.slot_at(snapshot.utc_s)
    needs = car.needs
    replaced = car.heard is not None and car.heard.installation != car.installation
    if replaced and not car.held_failsafes and not any(slot >= first for slot in car.held):
        return None
    live = car.heard if car.reachable and not replaced else None
    ahead = [stay for stay in needs.stays if stay.end_s > snapshot.utc_s]
    short_kwh = 0.0
    too_long = needs.fuel_price is None and any(stay.need_kwh > needs.capacity_kwh for stay in ahead)
    if ahead and ahead[0].due_s:
        short_kwh = live.shortfall_kwh if live else max(0.0, ahead[0].need_kwh - needs.soc_kwh)
    elif ahead and (not car.served or too_long):
        gains = gains_kwh(needs, car.limits, car.grant.firm, snapshot.grid.slot_s)
        short_kwh = sum(shortfalls_kwh(needs, gains)[-len(ahead) :])
    leave_s = (ahead[0].due_s or ahead[0].end_s) if ahead else OPEN_END_S
    state = "replaced" if replaced else "unknown"
    if live:
        state = live.state
    booked_w = car.held.get(first, 0)
    booked_w = max([booked_w, *(failsafe.at(first) for failsafe in car.held_failsafes)])
    # On the road, a vehicle reaches neither its charger nor the broker. That matters only while it holds power.
    trouble = "out of reach" if booked_w and not car.reachable else ""
    if state == "fault" or (state == "no-charger" and booked_w):
        trouble = "charger fault" if state == "fault" else "charger silent"
    elif live and Quirk.CONTESTED in live.quirks:
        trouble = "something else controls its charger"
    return {
        "vehicle": car.vehicle,
        "online": car.reachable,
        "state": state,
        "trouble": f"{short_kwh:.1f} kWh short" if short_kwh > SHORT_KWH else trouble,
        "booked_kw": booked_w / 1000,
        "floor_kw": max(failsafe.watts for failsafe in (car.failsafe, *car.held_failsafes)) / 1000,
        "estimated": bool(live and live.estimated),
        "power_kw": live.power_w / 1000 if live else None,
        "next_departure": _departure(leave_s, snapshot.zone) if leave_s < OPEN_END_S else None,
        "shortfall_kwh": round(short_kwh, 2) if short_kwh > SHORT_KWH else 0.0,
    }
