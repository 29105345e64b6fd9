"""`valleyfill-sim study`: compares charging policies on a case."""

import tempfile
from dataclasses import replace
from pathlib import Path

import click

from aggregator.operator.peak.months import MAX_PEAK_PRICE, USUAL_WINDOW_S, WINDOW_MINUTES
from simulator.options import batteries_options, level_of
from valleyfill.model.errors import InputError, quoted, suggest
from valleyfill.parsing.columns.roles import typed_columns
from valleyfill.parsing.logs.sessions import USUAL_MAX_KW
from valleyfill.parsing.prices.price_file import DATE_ORDERS, MAX_PRICE
from valleyfill.parsing.sheets.rows import Row
from valleyfill.parsing.text import typed_zone
from valleyfill.runtime.commands import json_option, print_json

_PATH = click.Path(path_type=Path)
_GENERATED_HOMES = 50
_METRIC_RUNS = 50


@click.command()
@click.argument("case", type=_PATH, required=False)
@click.option("--policy", "chosen", multiple=True, metavar="NAME", help="Default: rolling. May be repeated.")
@click.option("--compare", is_flag=True, help="Run every policy.")
@click.option("--cap", metavar="FILE|KW", help="In place of the case's cap.")
@click.option("--find-cap", is_flag=True, help="Find the smallest constant cap that serves the fleet, for each policy.")
@click.option("--prices", type=_PATH, help="A table or a weekly tariff, in place of the case's prices.")
@click.option("--fleets", type=click.IntRange(1, 10_000), default=1, help="Give means over this many drawn fleets.")
@click.option("--seed", type=click.IntRange(0), default=0, help="For drawn fleets and the paper's clusters.")
@click.option("--clusters", default="37", metavar="K|auto", show_default=True, help="For the paper's policies.")
@click.option("--timezone", help="For times with no offset.")
@click.option("--dates", type=click.Choice(DATE_ORDERS), help="For dates like 01/02/2027.")
@click.option("--column", "columns", multiple=True, metavar="ROLE=HEADING", help="Such as arrive=Begin or kwh=Amount.")
@click.option("--max-kw", type=click.FloatRange(0.1, 1000), default=USUAL_MAX_KW, help="For plug-ins that give none.")
@batteries_options
@click.option("--missing-price", metavar="PRICE", help="What a kWh that a car leaves without costs.")
@click.option("--peak-price", metavar="PRICE", help="What a kW of each month's highest mean costs.")
@click.option("--peak-minutes", type=click.Choice(list(map(str, WINDOW_MINUTES))), help="Of that mean. Default: 15.")
@click.option("--load", "load_path", type=_PATH, help="A building's load on the same supply, as time,load_kw.")
@click.option("--solar", "solar_path", type=_PATH, help="Generation behind the same meter, as time,solar_kw.")
@click.option("--export-price", metavar="PRICE", help="What a kWh of surplus earns if no car takes it.")
@click.option("--schedule", "schedule_path", type=_PATH, help="Write the charging here, as vehicle,time,kwh.")
@click.option("--report", "report_path", type=_PATH, help="Write a page with the table and plots here.")
@json_option
def study(
    case: Path | None,
    chosen: tuple[str, ...],
    compare: bool,
    cap: str | None,
    find_cap: bool,
    prices: Path | None,
    fleets: int,
    seed: int,
    clusters: str,
    timezone: str | None,
    dates: str | None,
    columns: tuple[str, ...],
    max_kw: float,
    batteries: bool,
    level: str | None,
    missing_price: str | None,
    peak_price: str | None,
    peak_minutes: str | None,
    load_path: Path | None,
    solar_path: Path | None,
    export_price: str | None,
    schedule_path: Path | None,
    report_path: Path | None,
    as_json: bool,
) -> None:
    """Compare charging policies on a case folder, a plug-in log or a trip list. With none, on a generated street."""
    from simulator import outputs
    from simulator.street import write_street
    from simulator.study import loading, paper_clusters, terminal
    from simulator.study.results import carry_out
    from simulator.study.scenario import NO_CAP

    policies = _policies(chosen, everything=compare or (find_cap and not chosen), batteries=batteries)
    if batteries and case is None:
        raise InputError("--batteries", "it needs a case", "Name a folder that has sessions.csv and cars.csv.")
    if batteries and fleets > 1:
        raise InputError("--batteries", "it is for one fleet", "Leave out --fleets.")
    if find_cap and fleets > 1:
        raise InputError("--find-cap", "it is for one fleet", "Leave out --fleets.")
    if schedule_path and (len(policies) > 1 or fleets > 1 or find_cap):
        raise InputError("--schedule", "it is for one run of one policy", "Name one --policy, and one fleet and cap.")
    if clusters != "auto" and not (clusters.isdecimal() and len(clusters) < 4 and 2 <= int(clusters) <= 200):
        raise InputError("--clusters", f"{quoted(clusters)} is not a count", "Give 2 to 200, or auto.")
    if peak_minutes and peak_price is None:
        raise InputError("--peak-minutes", "no peak is charged for", "Add --peak-price.")
    options = loading.Options(
        cap=cap,
        prices=prices,
        zone=typed_zone(timezone) if timezone else None,
        dates=dates or "",
        max_kw=max_kw,
        columns=typed_columns(columns, loading.ROLES),
        level=level_of(batteries, level),
        missing_price=None if missing_price is None else _price("--missing-price", missing_price, 0.001, MAX_PRICE),
        load=load_path,
        solar=solar_path,
        export_price=None if export_price is None else _price("--export-price", export_price, -MAX_PRICE, MAX_PRICE),
        peak_price=0.0 if peak_price is None else _price("--peak-price", peak_price, 0, MAX_PEAK_PRICE),
        peak_window_s=int(peak_minutes) * 60 if peak_minutes else USUAL_WINDOW_S,
    )
    with tempfile.TemporaryDirectory(prefix="valleyfill-") as folder:
        if case is None:
            write_street(case := Path(folder), _GENERATED_HOMES, seed)
        for path in (schedule_path, report_path):
            outputs.check_writable(path, loading.inputs(case, options))
        scenario = replace(loading.load(case, options), seed=seed)

    metric: dict[int, float] = {}
    if scenario.is_driving and (clusters == "auto" or report_path):
        with terminal.progress_bar("valuing clusters") as progress:
            metric = paper_clusters.valuation([v.routine for v in scenario.vehicles], _METRIC_RUNS, seed, progress)
    if clusters != "auto" or metric:
        scenario = replace(scenario, clusters=paper_clusters.chosen_k(metric) if clusters == "auto" else int(clusters))
    if find_cap:
        scenario = replace(scenario, notes=[note for note in scenario.notes if note != NO_CAP])
    findings = carry_out(scenario, policies, fleets, find_cap)
    if scenario.is_driving:
        findings.result["clusters"] = scenario.clusters

    if schedule_path:
        plans = zip(scenario.vehicles, findings.charging, strict=True)
        slot_s = scenario.slot_s
        step_s = scenario.price_slot_s
        rows = ((v.name, slot * slot_s // step_s * step_s, kwh) for v, plan in plans for slot, kwh in plan.items())
        outputs.write_schedule(schedule_path, rows, scenario.zone)
    if report_path:
        from simulator.study.report import page

        report_path.write_text(page(scenario, findings.result, findings.loads_kw, metric), encoding="utf-8")
    (print_json if as_json else terminal.print_result)(findings.result)


def _price(option: str, typed: str, lowest: float, highest: float) -> float:
    return Row(option, {"the price": typed}).number("the price", lowest, highest)


def _policies(chosen: tuple[str, ...], everything: bool, batteries: bool) -> list[str]:
    from simulator.study.policies import POLICIES, WITH_BATTERIES

    known = WITH_BATTERIES if batteries else POLICIES
    for name in chosen:
        if batteries and name in POLICIES and name not in known:
            raise InputError("--policy", f"{name} needs to be told each departure", f"Choose from {', '.join(known)}.")
        if name in WITH_BATTERIES and name not in known:
            raise InputError("--policy", f"{name} goes by the batteries' levels", "Add --batteries.")
        if name not in known:
            raise InputError("--policy", f"{quoted(name)} is not a policy", suggest(name, known))
    return list(dict.fromkeys([*chosen, *(known if everything else () if chosen else ["rolling"])]))
