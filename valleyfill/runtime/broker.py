"""The [broker] section of either daemon's config."""

import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlsplit

from valleyfill.model.text import decode
from valleyfill.runtime.config import Section
from valleyfill.runtime.files import read_input

LOGIN_KEYS = ("username", "password_file")
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_URL_FIX = 'Write it like "mqtt://127.0.0.1:1883" or "mqtts://host:8883". A password goes in password_file.'


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    username: str = ""
    password_file: Path | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def password(self) -> str | None:
        """Read only by whoever logs in, so that other commands need no right to the file."""
        if self.password_file is None:
            return None
        return decode(read_input(self.password_file, 4096), str(self.password_file)).strip("\n")

    def with_login(self, section: Section) -> "Broker":
        username = section.text("username", "Give the name that the broker knows, in quotes.", "")
        if "password_file" in section and not username:
            raise section.error("password_file", "has no username beside it", "Add username.")
        password_file = section.file("password_file") if "password_file" in section else None
        return replace(self, username=username, password_file=password_file)


def read_broker(root: Section) -> Broker:
    section = root.section("broker", ("url", "ca_file", *LOGIN_KEYS))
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
            raise section.error("ca_file", "is not a readable certificate", "Name a PEM file.") from None
    return Broker(url.hostname, url.port or _PORTS[url.scheme], url.scheme == "mqtts", ca_file).with_login(section)
