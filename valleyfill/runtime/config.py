"""Config files: TOML on disk, which may name other files."""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from pathlib import Path

from valleyfill.parsing.toml_table import MAX_BYTES, TomlTable, to_number, within
from valleyfill.runtime.files import read_input

__all__ = ["MAX_BYTES", "MAX_FLEET_BYTES", "Section", "loading_with", "to_number", "within"]


MAX_FLEET_BYTES = 2_000_000  # fleet.toml may name every charger of a large site

_read: ContextVar[Callable[[Path, int], bytes]] = ContextVar("read", default=read_input)


@contextlib.contextmanager
def loading_with(read: Callable[[Path, int], bytes]) -> Iterator[None]:
    """Within this, `Section.load` gets its bytes from `read`: to note them down, or to take them from a copy."""
    token = _read.set(read)
    try:
        yield
    finally:
        _read.reset(token)


class Section(TomlTable):
    """A table of a config file on disk, whose values may be paths relative to that file."""

    @classmethod
    def load(cls, path: Path, keys: Collection[str], max_bytes: int = MAX_BYTES) -> "Section":
        return cls.parse(_read.get()(path, max_bytes), str(path), keys, max_bytes)

    @property
    def path(self) -> Path:
        return Path(self.source)

    def file(self, key: str, default: str | None = None) -> Path:
        """A path, relative to this file."""
        name = self.text(key, "Give a path, in quotes.", default)
        if not name or "\0" in name:
            raise self.error(key, "is not a path", "Give a path, in quotes.")
        return self.path.parent / name

    def secret_file(self, key: str) -> Path:
        """The systemd credential of that name, if the unit loads one, or else the file."""
        path = self.file(key)
        credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        if credentials and path.parent == self.path.parent and os.access(Path(credentials, path.name), os.F_OK):
            return Path(credentials, path.name)
        return path
