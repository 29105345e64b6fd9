"""Reading the aggregator's SQLite files, with no right to write their folder, whether or not it runs."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def read_only(path: Path) -> Iterator[sqlite3.Connection]:
    """Raises sqlite3.Error. It makes no file beside the database: the aggregator might not be allowed to write one.

    In WAL mode SQLite reads through two such files, the log and its index, which the last connection removes.
    """
    path = Path(os.path.realpath(path))
    log, index = (path.with_name(path.name + suffix) for suffix in ("-wal", "-shm"))
    with contextlib.ExitStack() as stack:
        if not os.path.lexists(log):
            stack.enter_context(_unchanged(path))
            uri = f"{path.as_uri()}?mode=ro&immutable=1"
        elif os.path.lexists(index):
            uri = f"{path.as_uri()}?mode=ro"
        else:
            # Killed between making or removing the two. The log may hold commits, so it must be read.
            stack.enter_context(_unchanged(path))
            uri = stack.enter_context(_private_copy(path, log)).as_uri()
        yield stack.enter_context(contextlib.closing(sqlite3.connect(uri, uri=True)))


@contextlib.contextmanager
def _unchanged(path: Path) -> Iterator[None]:
    """In place of a lock, which would keep an aggregator from starting for as long as a reader takes."""
    before = _mark(path)
    try:
        yield
    finally:
        if _mark(path) != before:
            raise sqlite3.OperationalError("the aggregator wrote to it meanwhile, so try again")


def _mark(path: Path) -> tuple[int, int, int]:
    try:
        info = path.stat()
    except OSError as error:
        raise sqlite3.OperationalError(error.strerror) from None
    return info.st_ino, info.st_mtime_ns, info.st_size


@contextlib.contextmanager
def _private_copy(path: Path, log: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            for file in (path, log):
                shutil.copyfile(file, Path(folder, file.name))
        except OSError as error:
            raise sqlite3.OperationalError(error.strerror) from None
        yield Path(folder, path.name)
