"""The `valleyfill-sim load` command."""

import json
import tempfile
from pathlib import Path

import click

from valleyfill.runtime.commands import json_option

_REPORT = """\
{vehicles:,.0f} vehicles on one shared connection, {seconds:.0f} s in all
Arrivals           booked in {arrivals_s:.0f} s, at {arrival_cpu_ms:.2f} ms of the aggregator's time each
A new price table  settled in {settle_s:.0f} s, with {requests_each:.2f} requests a vehicle
Bookings           {bookings_each_s:,.0f} a second, each on disk before its answer
Re-pricing         {reprice_s:.1f} s; 99% of bookings within {p99_repricing_ms:.1f} ms meanwhile, {p99_idle_ms:.1f} idle
A halved cap       held after {shed_s:.1f} s; settled {replan_s:.0f} s later, with {short:,.0f} vehicles short
All reconnect      answered in {reconnect_s:.1f} s, after {refused:,.0f} refusals with a time to retry
A restart          {restart_s:.1f} s to the first grant; reading the ledger takes {read_ledger_s:.1f} s
Memory             aggregator {aggregator_mb:.0f} MB ({restarted_mb:.0f} after the restart), \
its re-pricing {pricing_mb:.0f} MB, broker {broker_mb:.0f} MB
Processor          aggregator {aggregator_cpu_s:.0f} s, its re-pricing {pricing_cpu_s:.0f} s, \
broker {broker_cpu_s:.0f} s, this generator {generator_cpu_s:.0f} s
Checks             {over_cap_kw:g} kW over the cap, {lost_grants:.0f} grants lost"""


@click.command()
@click.option("--vehicles", type=click.IntRange(10, 100_000), default=1000, show_default=True, help="In the fleet.")
@json_option
def load(vehicles: int, as_json: bool) -> None:
    """Play a fleet's evening against a real aggregator and Mosquitto, on this machine."""
    from simulator.load.stages import play

    with tempfile.TemporaryDirectory(prefix="valleyfill-load-") as folder:
        figures = play(vehicles, Path(folder), lambda part: None if as_json else click.echo(part, err=True))
    rounded = {name: round(value, 3) for name, value in figures.items()}
    click.echo(json.dumps(rounded, indent=2) if as_json else _REPORT.format_map(figures))
    if figures["over_cap_kw"] or figures["lost_grants"]:
        raise SystemExit(1)
