"""`valleyfill-fleet init` and `renew`: the broker's side of a closed fleet."""

import contextlib
import ipaddress
import os
import pwd
import re
import shlex
import sys
from pathlib import Path

import click

from aggregator.commands.shared import SERVE, config_option, print_result
from aggregator.config import read_config
from aggregator.config_circuits import MAX_AMPS
from aggregator.setup import config_templates, folder
from aggregator.wiring.circuits import LINES, Circuit
from valleyfill.model.errors import InputError, quoted
from valleyfill.parsing import text
from valleyfill.parsing.caps.cap_file import MAX_CAP_KW
from valleyfill.parsing.toml_table import to_number, within
from valleyfill.protocol import topics
from valleyfill.runtime.broker_config import is_loopback
from valleyfill.runtime.commands import json_option
from valleyfill.runtime.files import make_folder, read_input

RELOAD = 'Reload Mosquitto if it runs: "systemctl reload valleyfill-broker", or send it SIGHUP.'
_ONE_CHARGER_KW = "11"
_LOCAL = ("localhost", "127.0.0.1")
_WRITTEN = ("mosquitto.conf", folder.ACL, folder.PASSWORDS, "ca.pem", "ca.key", "broker.pem", "broker.key")
_HOST_HELP = "The name or address by which vehicles reach this machine. Repeat it for more; vehicles get the first."
_FUSE_HELP = "The main fuse: 25 or 3x25 for three lines, 1x40 for one, 2x100 for split-phase."
_FUSE_QUESTION = "What is the main fuse, such as 3x25 or 1x40? (Enter gives a cap in kW instead)"
_LEAST_AMPS = 6
_NO_FUSE = (
    "A cap in kW protects no single line: cars that charge on one phase can put all of it on the same one. "
    "To protect a fuse, add it to {path} as a [[circuit]], with a name and its amps."
)


@click.command()
@click.option("--fleet", default="depot", show_default=True, help="The fleet's name.")
@click.option(
    "--cap-kw",
    metavar="KW",
    help=f"What all vehicles together may draw.  [default: {_ONE_CHARGER_KW}, or none with --fuse]",
)
@click.option("--fuse", metavar="AMPS", help=_FUSE_HELP)
@click.option("--timezone", metavar="ZONE", help="Such as Europe/Berlin.  [default: this machine's]")
@click.option("--host", "hosts", multiple=True, help=f"{_HOST_HELP}  [default: localhost, for a trial]")
@click.option("--port", type=click.IntRange(1, 65535), default=8883, show_default=True, help="The broker's TLS port.")
@config_option
@json_option
def init(
    fleet: str,
    cap_kw: str | None,
    fuse: str | None,
    timezone: str | None,
    hosts: tuple[str, ...],
    port: int,
    config_path: Path,
    as_json: bool,
) -> None:
    """Set up a closed fleet in the folder of --config.

    Writes fleet.toml, mosquitto.conf with its ACL and logins, a private CA (ca.pem) and the operator's password
    (operator.password). It overwrites nothing.
    """
    from aggregator.setup import certificates

    if not topics.is_name(fleet):
        raise InputError("--fleet", f"{quoted(fleet)} is not a fleet's name", topics.NAME_RULE)
    if cap_kw is None and fuse is None and _has_terminal() and not as_json:
        fuse = click.prompt(_FUSE_QUESTION, "", show_default=False).strip() or None
        if fuse is None:
            cap_kw = click.prompt("How many kW may all vehicles draw together?", _ONE_CHARGER_KW)
    main = None if fuse is None else _main_circuit(fuse)
    kw = None if main and not cap_kw else number("--cap-kw", cap_kw or _ONE_CHARGER_KW, 0, MAX_CAP_KW)
    zone = text.typed_zone(timezone or _own_zone())
    names = [*map(_host, hosts), *_LOCAL]
    here = config_path.parent.resolve()
    if not str(here).isprintable():
        raise InputError("--config", "Mosquitto cannot be given this folder's name", "Choose a plainer one.")
    make_folder(here)
    local = all(map(is_loopback, names))
    with folder.changing(here):
        for file in (config_path.name, *_WRITTEN, *(f"{login}.password" for login in folder.STAFF)):
            if os.path.lexists(here / file):
                fix = "Nothing was changed. For a new fleet, give --config a path in an empty folder."
                raise InputError(str(here / file), "it exists already", fix)
        # A unit hides only what is there when it starts, which may be before the first enrolment.
        folder.make_subfolder(here / folder.VEHICLES)
        authority = certificates.new_authority(fleet)
        folder.write(here / "ca.key", authority.key, folder.PRIVATE)
        folder.write(here / "ca.pem", authority.certificate, folder.PUBLIC)
        _certify(here, names)
        folder.add_login(here, "aggregator", here / "aggregator.password")
        folder.add_login(here, "operator", here / "operator.password", folder.GROUP)
        folder.write(here / folder.ACL, config_templates.mosquitto_acl(fleet), folder.PRIVATE)
        conf = config_templates.mosquitto_conf(here, port, "127.0.0.1" if local else "", _owner(here / "broker.key"))
        folder.write(here / "mosquitto.conf", conf, folder.PUBLIC)
        fleet_toml = config_templates.fleet_toml(fleet, zone.key, kw, port, main)
        folder.write(here / config_path.name, fleet_toml, folder.PUBLIC)
    option = "" if config_path == Path("fleet.toml") else f" --config {shlex.quote(str(config_path))}"
    limits = [f"a main fuse of {main.lines} x {main.amps:g} A"] if main else []
    if kw is not None:
        limits.append(f"a cap of {kw:g} kW")
    lines = [f"The fleet {fleet} is set up in {here}, with {', '.join(limits)} and the time zone {zone.key}."]
    if not (cap_kw or main):
        lines.append(f"That cap is only a placeholder: set cap_kw in {config_path} to what the site can carry.")
    if main:
        lines.append(f"The chargers may use all of that fuse. If a building shares it, lower amps in {config_path}.")
    else:
        lines.append(_NO_FUSE.format(path=config_path))
    if local:
        lines.append("The broker serves only this machine. For vehicles elsewhere, init needs --host.")
    lines += [
        "Next:",
        f"  valleyfill-fleet enrol van-07{option}",
        f"  mosquitto -c {shlex.quote(str(here / 'mosquitto.conf'))}",
        f"  {SERVE}{option}",
    ]
    print_result({"ok": True, "message": "\n".join(lines), "folder": str(here)}, as_json)


@click.command()
@click.option("--host", "hosts", multiple=True, help=f"{_HOST_HELP}  [default: as before]")
@config_option
@json_option
def renew(hosts: tuple[str, ...], config_path: Path, as_json: bool) -> None:
    """Give the broker a new certificate, for ten years. Vehicles keep their files."""
    here = read_config(config_path).path.parent
    names = [*map(_host, hosts), *_LOCAL] if hosts else broker_hosts(here)
    with folder.changing(here):
        same_file = _certify(here, names)
    message = f"The broker has a new certificate for {', '.join(dict.fromkeys(names))}. Restart Mosquitto."
    if not same_file:
        message += " Restart the aggregator too, so that its unit hides the new key from it."
    if not all(map(is_loopback, names)):
        message += " To serve other machines, the listener in mosquitto.conf must not end in 127.0.0.1."
    print_result({"ok": True, "message": message}, as_json)


def broker_hosts(here: Path) -> list[str]:
    from aggregator.setup import certificates

    try:
        return certificates.hosts_of(read_input(here / "broker.pem", folder.MAX_BYTES)) or list(_LOCAL)
    except ValueError:
        fix = 'Run "valleyfill-fleet renew --host NAME".'
        raise InputError(str(here / "broker.pem"), "it is not a certificate", fix) from None


def number(option: str, typed: str, lowest: float, highest: float) -> float:
    try:
        return within(to_number(typed), lowest, highest)
    except ValueError:
        fix = f"Give a number from {lowest:g} to {highest:g}, like 7.4."
        raise InputError(option, f"{quoted(typed)} cannot be used", fix) from None


def _has_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def _main_circuit(typed: str) -> Circuit:
    lines, _, amps = re.sub(r"\s*[x*\u00d7]\s*", "x", typed.strip().lower()).removesuffix("a").rpartition("x")
    with contextlib.suppress(ValueError):
        if lines in ("", "1", "2", "3"):
            return Circuit("main", amps=within(to_number(amps), _LEAST_AMPS, MAX_AMPS), lines=int(lines or len(LINES)))
    fix = f"Give the amps of one line, from {_LEAST_AMPS} up: 25 or 3x25 for three lines, or 1x40 for one."
    raise InputError("--fuse", f"{quoted(typed)} cannot be used", fix)


def _certify(here: Path, hosts: list[str]) -> bool:
    """Give the broker a new certificate and key. True if the key is in the same file as the old one."""
    from aggregator.setup import certificates

    authority = certificates.KeyPair(*(read_input(here / name, folder.MAX_BYTES) for name in ("ca.pem", "ca.key")))
    try:
        broker = certificates.new_broker(authority, hosts)
    except (ValueError, TypeError):
        raise InputError(str(here / "ca.key"), "it is not the key of ca.pem", "Put back both from a copy.") from None
    same_file = folder.write_hidden(here / "broker.key", broker.key)
    folder.write(here / "broker.pem", broker.certificate, folder.PUBLIC)
    return same_file


def _host(typed: str) -> str:
    try:
        address = ipaddress.ip_address(typed)
        if not address.is_unspecified and "%" not in typed:
            return str(address)
    except ValueError:
        if len(typed) < 254 and re.fullmatch(r"([a-z0-9][a-z0-9-]{0,62}\.)*[a-z][a-z0-9-]{0,62}", typed.lower()):
            return typed.lower()
    fix = "Write it like depot.local or 192.168.1.20. The port goes in --port."
    raise InputError("--host", f"{quoted(typed)} is not a name or address that vehicles can reach", fix)


def _own_zone() -> str:
    linked = str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]
    named = os.environ.get("TZ", "").lstrip(":")
    return named if re.fullmatch(r"\w+(/[\w+-]+)+|UTC", named) else linked or "UTC"


def _owner(path: Path) -> str:
    try:
        return pwd.getpwuid(path.stat().st_uid).pw_name
    except KeyError:
        return "root"  # a user with no name, as in a container
