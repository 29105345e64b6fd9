"""The `valleyfill-fleet` command."""

import click

from aggregator.commands.backup import backup, restore
from aggregator.commands.cap import cap
from aggregator.commands.meter import meter
from aggregator.commands.prices import prices
from aggregator.commands.records import export, pushes
from aggregator.commands.serve import serve
from aggregator.commands.setup import init, renew
from aggregator.commands.status import status
from aggregator.commands.vehicles import enrol, release, retire


@click.group(
    commands=[serve, status, meter, prices, cap, export, pushes, init, renew, enrol, retire, release, backup, restore]
)
@click.version_option(package_name="valleyfill")
def cli() -> None:
    """Keep a fleet's charging under its power cap."""
