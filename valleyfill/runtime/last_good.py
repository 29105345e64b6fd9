"""Copies of the files that a daemon last read without a fault, so that a broken edit cannot keep it from starting."""

import contextlib
import logging
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import msgpack

from valleyfill.model.errors import InputError
from valleyfill.parsing.text import decode
from valleyfill.runtime import config
from valleyfill.runtime.files import own_file, read_input, write_durably

_T = TypeVar("_T")
_CONFIG = "config.msgpack"  # the bytes of the config file, and of the profiles that it names, by path
_STATE_DIR = re.compile(r"""^\s*state_dir\s*=\s*["'\u201c\u201e]?([^"'\u201c\u201d#\0\n]+)""", re.MULTILINE)
_log = logging.getLogger(__name__)


class LastGood:
    """One daemon's copies, in its state folder. Only the daemon that holds the folder's lock may keep any."""

    def __init__(self, state_dir: Path, daemon: str, mode: int = 0o700) -> None:
        """`mode` is that of the copies' folder. By default it is private, since a config may hold a token."""
        self._mode = mode
        self._folder = own_file(state_dir, daemon, ".last-good")

    def read(self, name: str, path: Path, max_bytes: int, parse: Callable[[Path], _T]) -> _T:
        """Parse a user's file, and keep it as `name`. Raises InputError, and then keeps the earlier copy."""
        data = read_input(path, max_bytes)
        value = parse(path)
        if read_input(path, max_bytes) == data:  # or else it is being edited, and will be read again
            self._keep(name, data)
        return value

    def recall(self, name: str, parse: Callable[[Path], _T]) -> _T | None:
        """Parse the copy, if there is a usable one."""
        with contextlib.suppress(InputError, OSError):
            if (self._folder / name).is_file():
                return parse(self._folder / name)
        return None

    def forget(self, name: str) -> None:
        with contextlib.suppress(OSError):
            (self._folder / name).unlink()

    def read_config(self, path: Path, parse: Callable[[Path], _T]) -> _T:
        """Like `read`, for a config file together with the other TOML files that it names."""
        files: dict[str, bytes] = {}

        def noting(each: Path, max_bytes: int) -> bytes:
            data = read_input(each, max_bytes)
            files[str(each.resolve())] = data
            return data

        with config.loading_with(noting):
            value = parse(path)
        self._keep(_CONFIG, msgpack.packb(files, unicode_errors="surrogateescape"))
        return value

    def recall_config(self, path: Path, parse: Callable[[Path], _T]) -> _T | None:
        def from_copy(copy: Path) -> _T:
            files = msgpack.unpackb(copy.read_bytes(), unicode_errors="surrogateescape")
            with config.loading_with(lambda each, _: bytes(files[str(each.resolve())])):
                return parse(path)

        with contextlib.suppress(ValueError, TypeError, LookupError):  # damaged, or the copy of another config
            return self.recall(_CONFIG, from_copy)
        return None

    def _keep(self, name: str, data: bytes) -> None:
        copy = self._folder / name
        try:
            if not copy.is_file() or copy.read_bytes() != data:
                self._folder.mkdir(self._mode, exist_ok=True)
                write_durably(copy, data)
        except OSError as error:
            # A stale copy must not be used later: it could have a higher cap.
            self.forget(name)
            _log.warning("Cannot keep a copy in %s (%s)", self._folder, error.strerror)


def config_in_use(path: Path, parse: Callable[[Path], _T], daemon: str) -> _T:
    """The config or, if it is broken, the last good one that this daemon ran with."""
    try:
        return parse(path)
    except InputError as error:
        for folder in _state_dirs(path):
            if (kept := LastGood(folder, daemon).recall_config(path, parse)) is not None:
                _log.warning("%s The last good config is used.", error)
                return kept
        raise


def _state_dirs(path: Path) -> Iterator[Path]:
    """Where a config that cannot be parsed may have its state."""
    with contextlib.suppress(InputError):
        if named := _STATE_DIR.search(decode(read_input(path, config.MAX_FLEET_BYTES), str(path))):
            yield path.parent / named[1].strip()
    yield from (Path(folder) for folder in os.environ.get("STATE_DIRECTORY", "").split(":") if folder)
    yield path.parent / "state"
