"""`valleyfill-sim charger`: one simulated charger with a car, in real time."""

import contextlib
import json
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import click

from simulator.devices import shared_supply
from simulator.devices.car import Car
from simulator.devices.models import MODELS
from simulator.devices.outlet import Outlet
from simulator.devices.server import DeviceServer
from valleyfill.model.errors import UnavailableError
from valleyfill.runtime.commands import json_option

_TICK_S = 0.1

supply_option = click.option(
    "--supply",
    type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
    help="A folder. A meter sees the chargers that are given the same one.",
)


@click.command()
@click.argument("model", type=click.Choice(sorted(MODELS)))
@click.option("--port", type=click.IntRange(0, 65535), default=5020, show_default=True, help="On 127.0.0.1; 0 for any.")
@click.option("--pty", is_flag=True, help="Serve its serial line on a pseudo-terminal instead.")
@click.option("--phases", type=click.IntRange(1, 3), default=3, show_default=True)
@click.option("--max-amps", type=click.IntRange(6, 80), default=16, show_default=True)
@click.option(
    "--kwh", type=click.FloatRange(0, 2000), default=60, show_default=True, help="What the car can still take."
)
@supply_option
@click.option("--wiring", default="L1L2L3", show_default=True, help="Its lines, as that meter sees them.")
@json_option
def charger(
    model: str,
    port: int,
    pty: bool,
    phases: int,
    max_amps: int,
    kwh: float,
    supply: Path | None,
    wiring: str,
    as_json: bool,
) -> None:
    """Serve a simulated charger with a car plugged in. Type unplug, plug, fault or reboot to disturb it.

    A fault lasts, also through a reboot, until you type fault again.
    """
    try:
        shared_supply.lines_of(wiring)
    except ValueError:
        raise click.BadParameter("write it like L1L2L3, L2L3L1, L3 or L1-L2.", param_hint="--wiring") from None

    def say(text: str, **fields: object) -> None:
        click.echo(json.dumps(fields) if as_json else text)

    def on_power(at_s: float, power_w: float) -> None:
        clock = time.strftime("%H:%M:%S", time.localtime(at_s))
        say(f"{clock}  the car draws {power_w / 1000:.2f} kW", time_s=at_s, kw=round(power_w / 1000, 4))

    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    device = MODELS[model](Outlet(230, time.time(), on_power), max_amps)
    car = Car(kwh, max_amps, phases)
    device.outlet.plug(car)

    def toggle_fault() -> None:
        device.broken = not device.broken
        if not as_json:
            click.echo("It has a fault. Type fault again to clear it." if device.broken else "The fault is cleared.")

    actions: dict[str, Callable[[], None]] = {
        "plug": lambda: device.outlet.plug(car),
        "unplug": lambda: device.outlet.plug(None),
        "reboot": device.reboot,
        "fault": toggle_fault,
    }
    with contextlib.closing(DeviceServer(time.time)) as server, contextlib.ExitStack() as stack:
        try:
            url = stack.enter_context(server.on_pty(device) if pty else server.on_tcp(device, port))
        except OSError as error:
            raise UnavailableError(f"Cannot serve on port {port} ({error.strerror}). Choose another --port.") from None
        url = url.replace("rtu:", "serial:") if model == "openevse" else url
        say(f'The {model} is ready. In agent.toml: url = "{url}"', url=url)
        # A job in the background that reads its terminal would be stopped.
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
        keyboard = [sys.stdin.fileno()] if sys.stdin else []
        while not stop.is_set():
            words = [word for line in typed_lines(keyboard) for word in line]
            with server.lock:
                device.advance(time.time())
                for word in words:
                    actions.get(word, lambda: click.echo(f"Type one of: {', '.join(actions)}", err=True))()
                if supply:
                    shared_supply.write_draw(supply, wiring, device.outlet)


def typed_lines(keyboard: list[int]) -> list[list[str]]:
    """Wait one tick for input, and return the words of each line. At its end, `keyboard` is emptied."""
    if not select.select(keyboard, [], [], _TICK_S)[0]:
        return []
    data = b""
    with contextlib.suppress(OSError):
        data = os.read(keyboard[0], 4096)
    if not data:
        keyboard.clear()
    return [line.split() for line in data.decode(errors="replace").splitlines() if line.strip()]
