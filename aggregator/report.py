"""What a running aggregator tells the operator."""

from aggregator.decisions.fleet import Fleet
from aggregator.decisions.ledger import Account
from valleyfill.model.needs import OPEN_END_S, SHORT_KWH, gains_kwh, shortfalls_kwh
from valleyfill.model.text import iso, spoken
from valleyfill.runtime.control import Json


def status(name: str, fleet: Fleet, problems: list[str]) -> Json:
    ledger, prices = fleet.ledger, fleet.inputs.prices
    vehicles = [row for account in ledger.accounts.values() if (row := _vehicle(fleet, account))]
    vehicles.sort(key=lambda row: (-row["shortfall_kwh"], row["online"], row["vehicle"]))
    warnings = list(problems)
    over = ledger.over_slots()
    over_kw = max((ledger.bound_w(slot) - ledger.cap_w(slot) for slot in over), default=0) / 1000
    if over:
        since = spoken(max(ledger.now.utc_s, over[0] * ledger.grid.slot_s), fleet.zone)
        warnings.append(
            f"From {since}, vehicles that have not confirmed a recall hold up to {over_kw:g} kW over the cap."
        )
    if fleet.listening:
        warnings.append("The ledger is new, and grants nothing until it has heard what the vehicles hold.")
    if short := sum(row["shortfall_kwh"] > 0 for row in vehicles):
        warnings.append(f"{short} of {len(vehicles)} vehicles will be short.")
    if not prices.spans:
        warnings.append('There are no prices, so cars charge early. Push some with "valleyfill-fleet prices push".')
    elif prices.spans[-1].end_s <= ledger.now.utc_s:
        warnings.append("The prices have run out, so plans go by estimates.")
    return {
        "fleet": name,
        "time": iso(ledger.now.utc_s, fleet.zone),
        "cap_kw": ledger.cap_w(ledger.first) / 1000,
        "booked_kw": ledger.bound_w(ledger.first) / 1000,
        "metered_kw": round(sum(row["power_kw"] or 0.0 for row in vehicles), 3),
        "over_cap_kw": over_kw,
        "prices_until": iso(prices.spans[-1].end_s, fleet.zone) if prices.spans else None,
        "vehicles": vehicles,
        "warnings": warnings,
    }


def _vehicle(fleet: Fleet, account: Account) -> Json | None:
    """None for an earlier installation that holds nothing any more."""
    ledger, heard = fleet.ledger, fleet.desk.statuses.get(account.vehicle)
    replaced = heard is not None and heard.installation != account.installation
    if replaced and not any(slot >= ledger.first for slot in account.held):
        return None
    ledger.catch_up(account)
    needs, online = account.needs, ledger.is_reachable(account)
    live = heard if online and not replaced else None
    shortfall_kwh = sum(shortfalls_kwh(needs, gains_kwh(needs, account.limits, account.grant.firm, ledger.grid.slot_s)))
    leave_s = needs.stays[0].end_s if needs.stays else OPEN_END_S
    return {
        "vehicle": account.vehicle,
        "online": online,
        "state": live.state if live else "replaced" if replaced else "unknown",
        "booked_kw": account.held.get(ledger.first, 0) / 1000,
        "power_kw": live.power_w / 1000 if live else None,
        "next_departure": iso(leave_s, fleet.zone) if leave_s < OPEN_END_S else None,
        "shortfall_kwh": round(shortfall_kwh, 2) if shortfall_kwh > SHORT_KWH else 0.0,
    }
