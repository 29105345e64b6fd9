"""`valleyfill-sim meter`: one simulated site meter, or a dimming contact, in real time."""

import contextlib
import json
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

import click

from simulator.demo.broker import embedded_broker
from simulator.devices.command import supply_option, typed_lines
from simulator.devices.server import DeviceServer
from simulator.devices.shared_supply import with_chargers
from simulator.devices.site_meters.base_meter import BaseMeter
from simulator.devices.site_meters.contact import DimmingContact
from simulator.devices.site_meters.dsmr import Dsmr
from simulator.devices.site_meters.models import METERS
from simulator.devices.site_meters.mqtt import MqttMeter
from simulator.devices.site_meters.web_meter import WebMeter
from valleyfill.model.errors import UnavailableError
from valleyfill.protocol.link_events import Publish
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.commands import json_option
from valleyfill.runtime.mqtt_link import Login, MqttLink

_CONTACT = "contact"
_MOST_AMPS = 999
_METER_WORDS = "Type amps like 12 or 12 -3 0.5, or one of: freeze, silent, reverse L2, lack L2. Again undoes it."
_CONTACT_WORDS = "Type one of: on, off, silent"


@click.command()
@click.argument("model", type=click.Choice([*sorted(METERS), _CONTACT]))
@click.option("--port", type=click.IntRange(0, 65535), default=5030, show_default=True, help="On 127.0.0.1; 0 for any.")
@click.option("--pty", is_flag=True, help="Serve its serial line on a pseudo-terminal instead.")
@click.option("--lines", type=click.IntRange(1, 3), default=3, show_default=True)
@click.option(
    "--amps", type=click.FloatRange(-_MOST_AMPS, _MOST_AMPS), default=5, show_default=True, help="On each line."
)
@supply_option
@json_option
def meter(model: str, port: int, pty: bool, lines: int, amps: float, supply: Path | None, as_json: bool) -> None:
    """Serve a simulated site meter. Type amps, like 12 or 12 -3 0.5, to change the building's load.

    Type freeze, silent, reverse L2 or lack L2 to disturb it, and the same again to mend it. The model "contact" is a
    grid operator's dimming contact: type on or off.
    """
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    load = [amps] * lines
    device = DimmingContact() if model == _CONTACT else METERS[model](lambda: with_chargers(supply, load))
    if pty and isinstance(device, WebMeter | MqttMeter):
        raise click.UsageError(f"The {model} has no serial line. Leave --pty out.")
    with contextlib.closing(DeviceServer(time.time)) as server, contextlib.ExitStack() as stack:
        try:
            url, publish = _serve(device, server, stack, port, pty)
        except OSError as error:
            raise UnavailableError(f"Cannot serve on port {port} ({error.strerror}). Choose another --port.") from None
        click.echo(json.dumps({"url": url}) if as_json else _ready(model, url, lines))
        # A job in the background that reads its terminal would be stopped.
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
        keyboard = [sys.stdin.fileno()] if sys.stdin else []
        published_s = 0
        while not stop.is_set():
            for words in typed_lines(keyboard):
                with server.lock:
                    if not _obey(device, load, words):
                        click.echo(_CONTACT_WORDS if model == _CONTACT else _METER_WORDS, err=True)
                    elif not as_json:
                        click.echo(_state(device, load), err=True)
            if isinstance(device, MqttMeter) and published_s != int(time.time()):
                published_s = int(time.time())
                for topic, payload in device.messages():
                    publish(Publish(topic, payload))


def _serve(
    device: BaseMeter | DimmingContact, server: DeviceServer, stack: contextlib.ExitStack, port: int, pty: bool
) -> tuple[str, Callable[[Publish], None]]:
    """The device's URL, and how it publishes."""
    if isinstance(device, MqttMeter):
        url = stack.enter_context(embedded_broker(port))
        login = Login(Broker("127.0.0.1", urlsplit(url).port or port), "simulated", "meter", topics=())
        return url, stack.enter_context(contextlib.closing(MqttLink(login, lambda _: None))).publish_outside
    url = stack.enter_context(server.on_pty(device) if pty else server.on_tcp(device, port))
    if isinstance(device, WebMeter):
        url = url.replace("tcp:", "http:")
    elif isinstance(device, Dsmr):
        url = url.replace("rtu:", "serial:")
    return url, lambda _: None


def _ready(model: str, url: str, lines: int) -> str:
    if model == _CONTACT:
        return f'The contact is ready, and off. In fleet.toml:\n\n[dimming]\nurl = "{url}"\ndiscrete_input = 0'
    rows = [f"The {model} is ready. In fleet.toml, below its circuit:", "", "[circuit.meter]"]
    rows += [f'model = "{model}"', f'url = "{url}"']
    if model == "mqtt":
        rows += [f'l{n}_{unit} = "site/l{n}/{unit}"' for unit in ("amps", "watts") for n in range(1, lines + 1)]
    return "\n".join(rows)


def _state(device: BaseMeter | DimmingContact, load: list[float]) -> str:
    faults = ["silent"] if device.silent else []
    if isinstance(device, DimmingContact):
        return f"The contact is {' and '.join(['on' if device.closed else 'off', *faults])}."
    faults += ["frozen"] if device.frozen else []
    faults += [f"L{line} reversed" for line in sorted(device.reversed_clamps)]
    faults += [f"L{line} lacking" for line in sorted(device.lacking)]
    return f"The building draws {', '.join(f'{amps:g}' for amps in load)} A. Faults: {', '.join(faults) or 'none'}."


def _obey(device: BaseMeter | DimmingContact, load: list[float], words: list[str]) -> bool:
    """False if the words mean nothing to this device."""
    match device, [word.lower() for word in words]:
        case _, ["silent"]:
            device.silent = not device.silent
        case DimmingContact() as contact, ["on" | "off" as state]:
            contact.closed = state == "on"
        case BaseMeter() as site_meter, ["freeze"]:
            site_meter.frozen = not site_meter.frozen
        case BaseMeter() as site_meter, ["reverse" | "lack" as fault, "l1" | "l2" | "l3" as line]:
            lines = site_meter.reversed_clamps if fault == "reverse" else site_meter.lacking
            lines ^= {int(line[1])}
        case BaseMeter(), _ if len(words) in (1, len(load)):
            try:
                amps = [float(word) for word in words]
            except ValueError:
                return False
            if not all(abs(each) <= _MOST_AMPS for each in amps):
                return False
            load[:] = amps * (len(load) // len(amps))
        case _:
            return False
    return True
