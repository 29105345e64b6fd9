"""Reading users' files, noticing edits, and writing state so that a power cut cannot tear it."""

import errno
import fcntl
import os
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from valleyfill.model.errors import InputError, UnavailableError
from valleyfill.runtime.systemd import hidden_by_unit


def read_input(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        fix = "Check the path and its permissions."
        if hidden := hidden_by_unit(path):
            fix = f"{hidden} Keep the file elsewhere, such as beside the config file."
        raise InputError(str(path), f"cannot be read ({cause})", fix) from None
    if too_large or len(data) > max_bytes:
        limit = f"{max_bytes // 10**6} MB" if max_bytes >= 10**6 else f"{max_bytes // 1000} kB"
        raise InputError(str(path), f"it is over the limit of {limit}", "Is it the right file?")
    return data


class Watch:
    """Notices edits to files, by polling.

    An edit is reported once the files are unchanged between two polls, so that a half-saved file is not read.
    """

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = list(paths)
        self._reported: object = None  # the first look reports, in case of an edit since the files were read
        self._seen = self._look()

    def follow(self, paths: Iterable[Path]) -> None:
        self._paths = list(paths)

    def changed(self) -> bool:
        before = self._seen
        self._seen = self._look()
        if self._seen != before or self._seen == self._reported:
            return False
        self._reported = self._seen
        return True

    def _look(self) -> list[tuple[int, int, int] | None]:
        marks: list[tuple[int, int, int] | None] = []
        for path in self._paths:
            try:
                info = path.stat()
                marks.append((info.st_ino, info.st_ctime_ns, info.st_size) if stat.S_ISREG(info.st_mode) else None)
            except OSError:
                marks.append(None)
        return marks


def own_file(folder: Path, daemon: str, suffix: str) -> Path:
    """A daemon's file in a state folder. It is named after the program, so that both daemons can share the folder."""
    return folder.absolute() / f"{daemon.split()[0]}{suffix}"


def lock_folder(folder: Path, daemon: str) -> BinaryIO:
    """Make the state folder, and keep other such daemons out until the returned file is closed."""
    folder = folder.absolute()
    path = own_file(folder, daemon, ".lock")
    try:
        make_folder(folder)
        lock = path.open("rb") if path.exists() else path.open("ab")  # a card that has gone read-only still locks
    except OSError as error:
        fix = "Set state_dir to a folder that this user may write."
        if "INVOCATION_ID" in os.environ:
            fix += " Under systemd, that is only the unit's StateDirectory, in /var/lib."
        raise InputError(str(folder), f"cannot be used for state ({error.strerror})", fix) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        lock.close()
        raise UnavailableError(f"{folder} is in use by another process. Stop it, or set another state_dir.") from None
    return lock


def write_durably(path: Path, data: bytes) -> None:
    draft = path.with_suffix(".new")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Flush a folder's entries. Until then, a power cut can undo the making, renaming or removal of a file in it."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        os.sync()  # the only way for a folder that this user may write but not list
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network shares cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """Make a folder with its parents, durably. For a link that leads nowhere yet, it makes the target."""
    folder = Path(os.path.realpath(folder))
    if not folder.parent.exists():
        make_folder(folder.parent)
    if not folder.is_dir():
        folder.mkdir(mode, exist_ok=True)
        sync_folder(folder.parent)


def set_aside(path: Path) -> Path:
    """Keep a damaged file under a name that nothing reads."""
    number = 1
    while (aside := path.with_name(f"{path.name}.damaged-{number}")).exists():
        number += 1
    try:
        return path.replace(aside)
    except OSError as error:
        cause = f"it is damaged, and cannot be moved aside ({error.strerror})"
        raise InputError(str(path), cause, "Check the disk and its rights.") from None


def damage_note(path: Path) -> str:
    """A warning for as long as a damaged copy of this file is kept."""
    kept = sorted(path.absolute().parent.glob(f"{path.name}.damaged-*"))
    return f"{path.name} was damaged, and is kept as {kept[-1]}. Delete that to clear this warning." if kept else ""


def check_state_dir(folder: Path) -> None:
    """Raises InputError for a state folder that does not exist and could not be made."""
    folder = folder.absolute()
    nearest = next(each for each in (folder, *folder.parents) if os.access(each, os.F_OK))
    if not (nearest.is_dir() and (nearest == folder or os.access(nearest, os.W_OK | os.X_OK))):
        fix = "Set state_dir to a folder that this user may write."
        raise InputError(str(folder), "cannot be used for state, since it cannot be made", fix)
