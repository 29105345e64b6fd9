"""`valleyfill-sim demo`: plays a case through the real daemons, and shows the result."""

import contextlib
import logging
import os
import tempfile
from pathlib import Path

import click
from rich.console import Console

from simulator.options import batteries_options, level_of
from valleyfill.model.errors import InputError
from valleyfill.parsing.text import spoken
from valleyfill.runtime.commands import json_option, print_json

_PATH = click.Path(path_type=Path)


@click.command()
@click.option("--case", "case_folder", type=_PATH, help="A folder of CSV files to play. Default: a generated street.")
@batteries_options
@click.option("--headless", is_flag=True, help="Serve no page, and show only the result.")
@click.option("--schedule", "schedule_path", type=_PATH, help="Write the metered energy here, as vehicle,time,kwh.")
@json_option
def demo(
    case_folder: Path | None,
    batteries: bool,
    level: str | None,
    headless: bool,
    schedule_path: Path | None,
    as_json: bool,
) -> None:
    """Run the real daemons against simulated chargers, on a fast clock."""
    from rich.progress import Progress

    from simulator import case_files, outputs
    from simulator.demo import score, terminal
    from simulator.demo.case import read_case
    from simulator.demo.page import DemoPage
    from simulator.demo.play import playing
    from simulator.street import write_street

    level = level_of(batteries, level)
    if batteries and case_folder is None:
        raise InputError("--batteries", "it needs a case", "Name a folder that has cars.csv, with --case.")
    outputs.check_writable(schedule_path, case_files.all_in(case_folder) if case_folder else ())
    logging.basicConfig(level=logging.ERROR)
    # In memory where possible: the daemons sync every grant to disk.
    scratch = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    errors = Console(stderr=True, highlight=False)
    page = None if headless else DemoPage(errors)
    with tempfile.TemporaryDirectory(prefix="valleyfill-", dir=scratch) as name, contextlib.ExitStack() as stack:
        if case_folder is None:
            write_street(case_folder := Path(name) / "street")
        case = read_case(case_folder, level)
        with Progress(console=errors, transient=True, disable=headless, redirect_stdout=False) as progress:
            task = progress.add_task("Starting", total=case.end_s - case.start_s)

            def on_progress(utc_s: float) -> None:
                cars = sum(session.arrive_s <= utc_s < session.depart_s for session in case.sessions)
                description = f"{spoken(utc_s, case.zone)}, {cars:3} cars plugged in"
                progress.update(task, completed=utc_s - case.start_s, description=description)

            traces = stack.enter_context(playing(case, Path(name), on_progress, page))
        if schedule_path is not None:
            outputs.write_schedule(schedule_path, score.schedule(case, traces), case.zone)
        result = score.summary(case, traces)
        console = Console(highlight=False)
        if as_json:
            print_json(result)
            return
        if page:
            terminal.print_load(console, case, traces)
        terminal.print_summary(console, result)
        if page:
            page.linger()
