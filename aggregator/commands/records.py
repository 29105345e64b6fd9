"""`valleyfill-fleet export` and `valleyfill-fleet pushes`. They read the records, so no aggregator need run."""

from pathlib import Path

import click

from aggregator.commands.shared import config_option, peak_sentence, running_config, when
from aggregator.config import FleetConfig
from valleyfill.model.errors import InputError
from valleyfill.model.needs import OPEN_END_S
from valleyfill.parsing.text import instant_s
from valleyfill.runtime.command_socket import Json
from valleyfill.runtime.commands import json_option, print_json

_PEAK_COLUMNS = ("month", "kw", "start", "minutes", "cost")


@click.command()
@click.option("--from", "start", metavar="TIME", help="Such as 2027-01-01. Default: the first record.")
@click.option("--until", "end", metavar="TIME", help="Not included: January ends with 2027-02-01. Default: now.")
@click.option("--by", type=click.Choice(("stay", "vehicle")), default="stay", show_default=True)
@click.option("--peaks", is_flag=True, help="Print each month's peak and its charge instead.")
@config_option
@json_option
def export(start: str | None, end: str | None, by: str, peaks: bool, config_path: Path, as_json: bool) -> None:
    """Print the metered energy and its cost at the tariff, as CSV."""
    from aggregator.storage.records import archive, bills

    config = running_config(config_path)
    start_s = instant_s(start, config.zone, "--from") if start else 0.0
    end_s = instant_s(end, config.zone, "--until") if end else OPEN_END_S
    if end_s <= start_s:
        raise InputError("--until", "it is not after --from", "Give a later time. A date means the start of that day.")
    months = _peaks(config, start_s, end_s) if peaks or config.figures.peak_price else []
    if peaks:
        if as_json:
            print_json(months)
        else:
            click.echo(bills.as_csv(months, _PEAK_COLUMNS), nl=False)
        return
    with archive.reading(config.state_dir) as records:
        rows = bills.by_stay(records, start_s, end_s, config.zone)
        columns = (*bills.COLUMNS[by], *([bills.SOLAR] if records.has_solar else []))
    rows = bills.by_vehicle(rows) if by == "vehicle" else rows
    if as_json:
        print_json(rows)
    else:
        click.echo(bills.as_csv(rows, columns), nl=False)
    if unpriced_kwh := sum(row["unpriced_kwh"] for row in rows):
        click.echo(f"! {unpriced_kwh:.3f} kWh had no price, and are in no cost.", err=True)
    for month in months:
        click.echo(f"{peak_sentence(month)} That is in no row.", err=True)


def _peaks(config: FleetConfig, start_s: float, end_s: float) -> list[Json]:
    """Of the months that a period touches."""
    from aggregator import status
    from aggregator.operator.peak.months import month_at, month_end_s
    from aggregator.storage.sqlite import stored_inputs

    def is_touched(utc_s: float) -> bool:
        has_begun = utc_s < end_s or month_at(utc_s, config.zone) == month_at(end_s - 1, config.zone)
        return has_begun and start_s < month_end_s(utc_s, config.zone)

    peaks = sorted(stored_inputs(config.state_dir).peaks, key=lambda peak: (peak.month, peak.window_s))
    return [status.month_peak(peak, config.zone) for peak in peaks if is_touched(peak.start_s)]


@click.command()
@config_option
@json_option
def pushes(config_path: Path, as_json: bool) -> None:
    """List who pushed what, oldest first."""
    from aggregator import status
    from aggregator.storage.records import archive

    config = running_config(config_path)
    with archive.reading(config.state_dir) as records:
        rows = status.pushes(reversed(records.pushes(-1)), config.zone)
    lines = [
        f"{when(r['time'])}  {r['what']} by {r['by']}{'' if r['ok'] else ', refused'}: {r['message']}" for r in rows
    ]
    if as_json:
        print_json(rows)
    else:
        click.echo("\n".join(lines) or "Nothing has been pushed.")
