"""The `valleyfill-sim` command."""

import click

from simulator.demo.command import demo
from simulator.devices.command import charger
from simulator.devices.site_meters.command import meter
from simulator.faults.command import faults
from simulator.life.command import life
from simulator.load.command import load
from simulator.study.command import study


@click.group()
@click.version_option(package_name="valleyfill")
def cli() -> None:
    """Try valleyfill without a car."""


cli.add_command(charger)
cli.add_command(demo)
cli.add_command(faults)
cli.add_command(life)
cli.add_command(load)
cli.add_command(meter)
cli.add_command(study)
