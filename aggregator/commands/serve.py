"""`valleyfill-fleet serve`."""

import gc
from pathlib import Path

import click

from aggregator.commands.shared import SERVE, config_option
from valleyfill.runtime.last_good import config_in_use

GC_THRESHOLD = 10_000  # by default a large ledger is walked again and again while it grows


@click.command()
@config_option
def serve(config_path: Path) -> None:
    """Run the aggregator and its dashboard until it is stopped."""
    from aggregator.config_files import read_config_to_run
    from aggregator.daemon import FleetDaemon
    from aggregator.dashboard.daemon_proxy import DaemonProxy
    from aggregator.dashboard.server import serve_in_background
    from aggregator.flood_filter import FloodFilter
    from valleyfill.runtime import loop

    config = config_in_use(config_path, read_config_to_run, SERVE)
    gc.set_threshold(GC_THRESHOLD)

    def start(host: loop.Host) -> FleetDaemon:
        daemon = FleetDaemon(config, host, FloodFilter())
        if config.page:
            serve_in_background(config.page, DaemonProxy(daemon, lambda call: host.in_background(lambda: call)))
        return daemon

    loop.run(start, config.state_dir)
