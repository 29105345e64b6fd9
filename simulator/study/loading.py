"""From a case folder, or a log of a user's own, to a scenario."""

import math
import statistics
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.operator.caps_and_prices import Configured
from aggregator.operator.peak.months import USUAL_WINDOW_S
from simulator import case_files
from simulator.batteries import mean_price, read_batteries
from simulator.case_files import find, read
from simulator.study import building, driving
from simulator.study import prices as study_prices
from simulator.study.prices import StudyPrices
from simulator.study.scenario import NO_CAP, Scenario, session_vehicle
from simulator.wired_site import past_station, read_site
from valleyfill.model.errors import InputError, quoted
from valleyfill.model.slots import DAY_S, HOUR_S
from valleyfill.parsing import text
from valleyfill.parsing.caps import cap_file
from valleyfill.parsing.caps.cap_file import MAX_CAP_KW
from valleyfill.parsing.logs import driving_days, log_sheet, sessions
from valleyfill.parsing.logs.sessions import USUAL_MAX_KW
from valleyfill.parsing.sheets.headings import plain
from valleyfill.parsing.sheets.named_sheet import Named, NamedSheet
from valleyfill.parsing.sheets.rows import Row, first_few
from valleyfill.parsing.weekly_toml import is_weekly

_LOG_ROLES = tuple(dict.fromkeys((*sessions.ROLES, *driving_days.ROLES)))
ROLES = (*_LOG_ROLES, *(f"cap.{role}" for role in cap_file.ROLES))
MAX_DAYS = 400
MAX_DRIVING_DAYS = 14
_HISTORY_DAYS = 400
_SHORTEST_MONTH_DAYS = 27
_A_MONDAY = datetime(2027, 1, 11)  # noqa: DTZ001


@dataclass(frozen=True, slots=True)
class Options:
    """The command's options that say how a case is read."""

    cap: str | None = None  # kW, or a file
    prices: Path | None = None
    zone: tzinfo | None = None
    dates: str = ""
    max_kw: float = USUAL_MAX_KW
    columns: Named = ()
    level: str | None = None  # one of `batteries.LEVELS`, for a case that is played with batteries
    missing_price: float | None = None
    load: Path | None = None
    solar: Path | None = None
    export_price: float | None = None
    peak_price: float = 0.0
    peak_window_s: int = USUAL_WINDOW_S

    @property
    def log_columns(self) -> Named:
        return [(role, heading) for role, heading in self.columns if role in _LOG_ROLES]

    @property
    def cap_columns(self) -> Named:
        return [(role.removeprefix("cap."), heading) for role, heading in self.columns if role not in _LOG_ROLES]


def load(case: Path, options: Options) -> Scenario:
    """Read a case folder, or a log with the prices, cap, history and other load that lie beside it."""
    folder = _folder_of(case)
    fleet_path = find(folder, *case_files.FLEET) if case.is_dir() else case
    if fleet_path is None:
        raise InputError(str(case), "it has neither sessions.csv nor fleet.csv", "Name a case folder, or a log file.")
    prices = study_prices.read(options.prices or find(folder, case_files.PRICES), options.zone)
    fleet = log_sheet.open_log(*read(fleet_path), options.log_columns, sessions.USUAL_HEADER)
    build = _of_driving if driving_days.holds_driving(fleet, options.log_columns) else _of_sessions
    scenario = build(fleet, fleet_path, find(folder, case_files.HISTORY), prices, options)
    scenario = _with_bill(scenario, folder, options)
    scenario = replace(scenario, cap_w=_caps_w(scenario, folder, options), missing_price=options.missing_price)
    if options.level:
        if scenario.is_driving:
            raise InputError(str(fleet_path), "it has days of driving, not plug-ins", "Leave out --batteries.")
        end_s = scenario.slots.stop * scenario.slot_s
        end_price = statistics.fmean(scenario.prices)
        # Prices of other dates only stand in, slot by slot.
        if prices.table and any(prices.table.within(scenario.start_s, end_s)):
            end_price = mean_price(prices.table, scenario.start_s, end_s)
        scenario = replace(scenario, batteries=read_batteries(folder, scenario.sessions, options.level, end_price))
    if scenario.building is None and (load_path := find(folder, case_files.LOAD)):
        other = cap_file.read_load(*read(load_path), scenario.zone, options.dates)
        scenario.notes.extend(other.notes)
        table = other.table
        other_kw = [table.mean(slot * scenario.slot_s, (slot + 1) * scenario.slot_s) or 0.0 for slot in scenario.slots]
        scenario = replace(scenario, other_load_kw=np.array(other_kw))
    return scenario


def inputs(case: Path, options: Options) -> list[Path]:
    """Every file that `load` may read."""
    folder = _folder_of(case)
    named = (case, options.prices, options.load, options.solar, _cap_path(folder, options.cap) if options.cap else None)
    return [*case_files.all_in(folder), *filter(None, named)]


def _with_bill(scenario: Scenario, folder: Path, options: Options) -> Scenario:
    """With the peak charge and the building. By itself, a load.csv only shows how far the peak rises."""
    notes = scenario.notes
    scenario = replace(scenario, peak_price=options.peak_price, peak_window_s=options.peak_window_s)
    if options.peak_price and (days := len(scenario.slots) * scenario.slot_s / DAY_S) < _SHORTEST_MONTH_DAYS:
        share = options.peak_price * days / 30
        as_in_a_month = f"If that price is for a whole month, these days bear --peak-price {share:.3g} of it"
        notes.append(f"The peak is charged in full, though the study lasts {days:.1f} days. {as_in_a_month}.")
    load_path = options.load or find(folder, case_files.LOAD)
    solar_path = options.solar or find(folder, case_files.SOLAR)
    if options.export_price is not None and not (load_path or solar_path):
        raise InputError(
            "--export-price", "nothing is exported", f"Add --solar, or put {case_files.SOLAR} in the case."
        )
    is_billed = options.peak_price or options.export_price is not None
    if not (solar_path or options.load or (load_path and (is_billed or scenario.site))):
        return scenario
    load_kw, solar_kw = (
        building.by_slot(
            reader(*read(path), scenario.zone, options.dates),
            path,
            scenario.zone,
            scenario.slots,
            scenario.slot_s,
            notes,
        )
        if path
        else np.zeros(len(scenario.slots))
        for path, reader in ((load_path, cap_file.read_load), (solar_path, cap_file.read_solar))
    )
    if solar_path and solar_kw.sum() < 0:
        raise InputError(str(solar_path), "its power is mostly negative", "Write generation as positive kW.")
    site = building.Building(load_kw - solar_kw, options.export_price or 0.0)
    tops = [each.name for each in scenario.site.circuits.values() if not each.parent] if scenario.site else []
    if load_path and scenario.site and len(tops) == 1:
        site = site.on_circuit(scenario.site, tops[0])
        notes.append(f"The building counts on the circuit {quoted(tops[0])}, evenly on {', '.join(site.lines)}.")
    elif options.load:
        site = replace(site, under_the_cap=True)
        notes.append("The cap is taken for that of the whole supply, so the building's load counts against it.")
    elif load_path:
        notes.append(f"{load_path} counts in the bill, and against no limit. Name it with --load if it shares the cap.")
    if options.export_price is None and site.surplus_kw.any():
        notes.append("Surplus is counted as free. Say what it would earn with --export-price.")
    return replace(scenario, building=site, other_load_kw=site.net_kw if load_path else None)


def _folder_of(case: Path) -> Path:
    return case if case.is_dir() else case.parent


def _cap_path(folder: Path, typed: str) -> Path:
    """As typed, or else in the case's folder."""
    return Path(typed) if Path(typed).exists() else find(folder, typed) or Path(typed)


def _past_columns(history: Path, options: Options) -> Named:
    """The values of --column that name a column which the history has too."""
    if not options.log_columns:
        return ()
    header = log_sheet.open_log(*read(history), [], sessions.USUAL_HEADER).sheet.header
    return [(role, heading) for role, heading in options.log_columns if plain(heading) in map(plain, header)]


def _of_sessions(
    fleet: NamedSheet, path: Path, history: Path | None, prices: StudyPrices, options: Options
) -> Scenario:
    zone = options.zone or prices.zone
    site_notes: list[str] = []
    site = read_site(path.parent, site_notes)
    stations = site.known_station if site else None
    log = sessions.log_in(fleet, str(path), zone, options.dates, options.max_kw, options.log_columns, stations)
    notes = first_few([f"{row} in its stay." for row in log.too_much])
    notes += log.notes + site_notes
    if None in log.offsets_s and zone is not None and options.zone is None:
        notes.append(f"Times with no offset are read in {zone}, as the prices are. Name their zone with --timezone.")
    if prices.weekly and log.zone is None and len(log.offsets_s) > 1:
        raise InputError(prices.source, "it names no time zone", "Pass --timezone, such as Europe/Berlin.")
    zone = log.zone or timezone(timedelta(seconds=log.offsets_s[0] or 0))
    stays = sorted(log.sessions, key=lambda session: session.arrive_s)
    start_s = stays[0].arrive_s
    end_s = max(session.depart_s for session in stays)
    if end_s - start_s > MAX_DAYS * DAY_S:
        raise InputError(str(path), f"it spans over {MAX_DAYS} days", "Check its dates, or study a part of it.")
    price_slot_s = prices.slot_s(zone)
    slot_s = price_slot_s
    if any(at_s % slot_s for session in stays for at_s in (session.arrive_s, session.depart_s)):
        # A mean over an hour would hide the load of cars that are there for a part of it.
        slot_s = max(300, math.gcd(slot_s, 900))
    if not log.has_rates:
        notes.append(f"Rows with no max_kw charge at {options.max_kw:g} kW. Set that with --max-kw.")
    first = int(start_s // slot_s)
    by_slot = prices.by_slot(zone, range(first, math.ceil(end_s / slot_s)), slot_s, notes)
    past = []
    if history:
        earlier = sessions.read_log(
            *read(history),
            zone,
            options.dates,
            options.max_kw,
            _past_columns(history, options),
            past_station if site else None,
        )
        past = earlier.sessions
        notes += earlier.notes
    return Scenario(
        zone=zone,
        slot_s=slot_s,
        first=first,
        prices=by_slot,
        cap_w=[],
        vehicles=list(map(session_vehicle, stays)),
        past_sessions=past,
        notes=notes,
        price_slot_s=price_slot_s,
        site=site,
    )


def _of_driving(fleet: NamedSheet, path: Path, history: Path | None, prices: StudyPrices, options: Options) -> Scenario:
    # Trips have no zone, so a weekly tariff's hours are theirs in any.
    zone = options.zone or prices.zone or ZoneInfo("UTC")
    table = prices.table
    start_s = table.spans[0].start_s if table else _A_MONDAY.replace(tzinfo=zone).timestamp()
    first = math.ceil(start_s / HOUR_S)
    hours = 120
    if table:
        hours = max(1, min(int(table.spans[-1].end_s // HOUR_S) - first, 24 * MAX_DRIVING_DAYS))
    notes: list[str] = []
    if circuits := find(path.parent, case_files.CIRCUITS):
        notes.append(f"{circuits} is not read, since days of driving name no stations.")
    names, days = zip(*driving_days.days_in(fleet, str(path), options.dates, notes, options.log_columns), strict=True)
    if history:
        earlier = driving_days.read_days(*read(history), options.dates, notes, _past_columns(history, options))
        past = [day for _, day in earlier]
    else:
        past = list(days[:: -(-len(days) // _HISTORY_DAYS)])
        notes.append("There is no history.csv, so a sample of the fleet's own days stands in for it.")
    routines, past_days = (
        [driving.routine_of(day, first * HOUR_S, hours, zone) for day in part] for part in (days, past)
    )
    vehicles = driving.reporting_in_order(names, routines, first * HOUR_S)
    by_slot = prices.by_slot(zone, range(first, first + hours), HOUR_S, notes)
    return Scenario(
        zone=zone,
        slot_s=HOUR_S,
        first=first,
        prices=by_slot,
        cap_w=[],
        vehicles=vehicles,
        past_days=past_days,
        notes=notes,
    )


def _caps_w(scenario: Scenario, folder: Path, options: Options) -> list[int]:
    typed = options.cap
    if typed is not None and text.number(typed) is not None:
        return [round(Row("--cap", {"kW": typed}).number("kW", 0, MAX_CAP_KW) * 1000)] * len(scenario.slots)
    path = find(folder, *case_files.CAP)
    if typed is not None:
        path = _cap_path(folder, typed)
    if path is None:
        scenario.notes.append(NO_CAP)
        return [scenario.uncapped_w] * len(scenario.slots)
    data, source = read(path)
    slot_s = scenario.slot_s
    if is_weekly(data):
        weekly = study_prices.weekly_in(data, source, scenario.zone, "kw")
        table = weekly.table(scenario.start_s, scenario.slots.stop * slot_s)
    else:
        file = cap_file.read_cap_file(data, source, scenario.zone, 0, options.dates, options.cap_columns)
        scenario.notes.extend(file.notes)
        table = file.table
    if next(table.gaps(scenario.start_s, scenario.slots.stop * slot_s), None):
        scenario.notes.append(f"{path} does not cover all times. There the lowest value of its last day holds.")
    fallback_kw = Configured(cap=table).fallback_kw()
    return [math.floor(table.lowest(n * slot_s, (n + 1) * slot_s, fallback_kw) * 1000 + 1e-6) for n in scenario.slots]
