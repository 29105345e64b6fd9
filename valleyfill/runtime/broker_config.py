"""The [broker] section of either daemon's config."""

import ipaddress
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlsplit

from valleyfill.model.errors import InputError
from valleyfill.parsing.text import decode
from valleyfill.runtime.config import Section
from valleyfill.runtime.files import read_input
from valleyfill.runtime.systemd import hidden_by_unit

LOGIN_KEYS = ("username", "password_file")
CERTIFICATE_KEYS = ("cert_file", "key_file")
BROKER_KEYS = ("url", "ca_file", *LOGIN_KEYS, *CERTIFICATE_KEYS)
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_URL_FIX = 'Write it like "mqtt://127.0.0.1:1883" or "mqtts://host:8883". A password goes in password_file.'
_MAX_PASSWORD_BYTES = 4096


@dataclass(frozen=True, slots=True)
class Broker:
    """A broker's address, and the login to use there.

    Secrets are read only by whoever logs in, so that other commands need no right to their files.
    """

    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    username: str = ""
    password_file: Path | None = field(default=None, repr=False)
    certificate: tuple[Path, Path] | None = None  # this client's, and its key
    password_place: str = field(default="", compare=False)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self}"

    @property
    def warning(self) -> str:
        if self.tls or is_loopback(self.host):
            return ""
        return f"The connection to {self} is plain, not encrypted: others can read and forge it. Use mqtts:// (TLS)."

    def has_login_of(self, other: "Broker") -> bool:
        """Whether both are the same user at the same broker."""
        hosts = {"localhost" if is_loopback(broker.host) else broker.host for broker in (self, other)}
        logins = {(broker.port, broker.username, broker.certificate) for broker in (self, other)}
        return len(hosts) == len(logins) == 1

    def password(self) -> str | None:
        if self.password_file is None:
            return None
        try:
            password = decode(read_input(self.password_file, _MAX_PASSWORD_BYTES), "").strip("\n")
        except InputError:
            # Its name is left out: someone may have typed the password there.
            fix = _fix(
                "Name a text file that holds only the password, and that this user may read.", self.password_file
            )
            raise InputError(self.password_place, "the file that password_file names cannot be read", fix) from None
        return password

    def check_secrets(self) -> None:
        """Raises the InputError that a login would."""
        if self.username:
            self.password()
        if self.tls:
            self.tls_context()

    def tls_context(self) -> ssl.SSLContext:
        """A context that always verifies the broker's certificate and name."""
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.certificate:
            try:
                context.load_cert_chain(*self.certificate, password="")  # never a prompt
            except OSError:
                fix = "Both must be readable PEM files that belong together, the key with no passphrase."
                cause = "it cannot be used with its key_file"
                raise InputError(str(self.certificate[0]), cause, _fix(fix, *self.certificate)) from None
        return context

    def with_login(self, section: Section) -> "Broker":
        username = section.text("username", "Give the name that the broker knows, in quotes.", "")
        if "password_file" in section and not username:
            raise section.error("password_file", "has no username beside it", "Add username.")
        certificate = None
        if any(key in section for key in CERTIFICATE_KEYS):
            if not self.tls:
                raise section.error("cert_file", "has no effect on a plain connection", "Start the url with mqtts://.")
            certificate = section.file("cert_file"), section.secret_file("key_file")
        return replace(
            self,
            username=username,
            password_file=section.secret_file("password_file") if "password_file" in section else None,
            certificate=certificate,
            password_place=section.place("password_file"),
        )


def _fix(usual: str, *paths: Path) -> str:
    """The usual fix, unless the real trouble is that the systemd unit hides one of these files."""
    return next(filter(None, map(hidden_by_unit, paths)), usual)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def read_broker(root: Section) -> Broker:
    return broker_in(root.section("broker", BROKER_KEYS))


def broker_in(section: Section) -> Broker:
    typed = section.text("url", _URL_FIX)
    try:
        url = urlsplit(typed)
        if url.scheme not in _PORTS or not url.hostname or "@" in typed or url.path.strip("/") or url.port == 0:
            raise ValueError
        url.hostname.encode("idna")
    except ValueError:
        # The value is left out: it may hold a password.
        raise section.error("url", "is not a broker's address", _URL_FIX) from None
    ca_file = section.file("ca_file") if "ca_file" in section else None
    if ca_file is not None:
        if url.scheme != "mqtts":
            raise section.error("ca_file", "has no effect on a plain connection", "Start the url with mqtts://.")
        try:
            ssl.create_default_context(cafile=ca_file)
        except OSError:
            raise section.error("ca_file", "is not a readable certificate", _fix("Name a PEM file.", ca_file)) from None
    return Broker(url.hostname, url.port or _PORTS[url.scheme], url.scheme == "mqtts", ca_file).with_login(section)
