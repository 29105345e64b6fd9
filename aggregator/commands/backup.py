"""`valleyfill-fleet backup` and `restore`."""

from pathlib import Path

import click

from aggregator.commands.shared import config_option, print_result, running_config
from aggregator.config import read_config
from valleyfill.runtime.commands import json_option

_file = click.argument("file", type=click.Path(dir_okay=False, path_type=Path))


@click.command()
@_file
@config_option
@json_option
def backup(file: Path, config_path: Path, as_json: bool) -> None:
    """Copy the ledger, with the pushed prices and caps, to FILE. The aggregator may be running."""
    from aggregator.storage.backup import back_up

    back_up(running_config(config_path), file)
    print_result({"ok": True, "message": f"The ledger is backed up to {file}."}, as_json)


@click.command()
@_file
@config_option
@json_option
def restore(file: Path, config_path: Path, as_json: bool) -> None:
    """Put a backup in place of the ledger, which is kept. Stop the aggregator first."""
    import aggregator.storage.backup

    kept = aggregator.storage.backup.restore(read_config(config_path), file)
    message = (
        f"The ledger is restored.{f' The one before is in {kept}.' if kept else ''} The aggregator will hear what the "
        'vehicles hold before it grants anything. Later pushes are not in it: check "valleyfill-fleet cap show".'
    )
    print_result({"ok": True, "message": message}, as_json)
