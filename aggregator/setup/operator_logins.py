"""Further logins with the operator's rights. A login is also a client id, so two clients cannot share one."""

from pathlib import Path

from aggregator.config import FleetConfig
from aggregator.setup import config_templates, folder
from valleyfill.model.errors import InputError, quoted
from valleyfill.runtime.files import read_input


def add(config: FleetConfig, name: str) -> str:
    """Add an operator's login, and return what to tell the user. One that is there already keeps its password."""
    here, login, password_file = _names(config, name)
    with folder.changing(here):
        rules = _rules(config, login)
        acl = _read_acl(here)
        if rules not in acl:
            folder.write(here / folder.ACL, acl + rules, folder.PRIVATE)
        if not (folder.has_login(here, login) and password_file.exists()):
            folder.add_login(here, login, password_file, folder.GROUP)
    return f"The login {login} may push prices and caps, and read the results. Its password is in {password_file}."


def remove(config: FleetConfig, name: str) -> str:
    here, login, password_file = _names(config, name)
    with folder.changing(here):
        acl = _read_acl(here)
        if not folder.remove_login(here, login):
            fix = f"The logins are listed in {here / folder.PASSWORDS}."
            raise InputError("retire", f"no operator is called {quoted(name)}", fix)
        folder.write(here / folder.ACL, acl.replace(_rules(config, login), b""), folder.PRIVATE)
        folder.remove(password_file)
    return f"The login {login} is removed."


def _names(config: FleetConfig, name: str) -> tuple[Path, str, Path]:
    """The fleet's folder, the login, and its password file.

    The login has an @, which no vehicle's name has, and the fleet's name, since fleets may share a broker.
    """
    here = config.path.parent
    return here, f"operator-{name}@{config.fleet}", here / f"operator-{name}.password"


def _rules(config: FleetConfig, login: str) -> bytes:
    return f"\n{config_templates.operator_rules(config.fleet, login)}".encode()


def _read_acl(here: Path) -> bytes:
    if not ((here / folder.ACL).exists() and (here / folder.PASSWORDS).exists()):
        fix = "Manage the login at that broker. It needs the operator's rules in config/mosquitto.acl."
        raise InputError("--operator", "this fleet's broker was not set up by init", fix)
    return read_input(here / folder.ACL, folder.MAX_BYTES)
