"""Writes the keys, logins and other files in the folder of fleet.toml, durably and with the right owner and mode."""

import base64
import contextlib
import fcntl
import hashlib
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from valleyfill.model.errors import InputError
from valleyfill.runtime.files import make_folder, read_input, sync_folder

PUBLIC = 0o644
GROUP = 0o640
PRIVATE = 0o600
PASSWORDS = "mosquitto.passwd"
ACL = "mosquitto.acl"
VEHICLES = "vehicles"
STAFF = ("aggregator", "operator")
MAX_BYTES = 32_000_000  # the logins or the roster of 175,000 vehicles with the longest names
_ROUNDS = 101  # Mosquitto's own. The passwords are 192 random bits, so more would only slow a fleet's logins.


@contextlib.contextmanager
def changing(folder: Path) -> Iterator[None]:
    """Lock the folder for one command at a time, so that two enrolments cannot undo each other."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    except PermissionError as error:
        raise InputError(str(folder), f"cannot be changed ({error.strerror})", "Run this as its owner.") from None
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path, mode: int) -> Iterator[Path]:
    """Yield a private draft, which then replaces the file whole. Owner and mode stay, so its reader keeps access."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".")
    draft = Path(name)
    try:
        yield draft
        like = (path if path.exists() else path.parent).stat()
        if os.geteuid() == 0:
            os.fchown(descriptor, like.st_uid, like.st_gid)
        os.fchmod(descriptor, like.st_mode & 0o777 if path.exists() else mode)
        os.fsync(descriptor)
        draft.replace(path)
        sync_folder(path.parent)
    finally:
        os.close(descriptor)
        draft.unlink(missing_ok=True)


def write(path: Path, content: str | bytes, mode: int) -> None:
    with replacing(path, mode) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def write_hidden(path: Path, content: bytes) -> bool:
    """Write a secret in place, so that a running unit goes on hiding it (InaccessiblePaths).

    False if that took a new file, which the unit does not hide.
    """
    # Writing through a link would change a file that is someone else's too.
    if path.is_symlink() or not os.access(path, os.W_OK) or path.stat().st_nlink > 1:
        write(path, content, PRIVATE)
        return False
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return True


def remove(path: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        path.unlink()
        sync_folder(path.parent)


def make_subfolder(path: Path) -> None:
    """Make a folder that only the owner and the group of its parent can use."""
    if path.is_dir():
        return
    make_folder(path, 0o750)
    if os.geteuid() == 0:
        like = path.parent.stat()
        os.chown(path, like.st_uid, like.st_gid)
        sync_folder(path)


def add_login(folder: Path, name: str, password_file: Path, mode: int = PRIVATE) -> None:
    password = secrets.token_hex(24)
    salt = secrets.token_bytes(12)
    hashed = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    line = b"%s:$7$%d$%s$%s\n" % (name.encode(), _ROUNDS, base64.b64encode(salt), base64.b64encode(hashed))
    write(password_file, f"{password}\n", mode)
    write(folder / PASSWORDS, b"".join([*_logins(folder, but=name), line]), PRIVATE)


def has_login(folder: Path, name: str) -> bool:
    return _logins(folder, but=name) != _logins(folder)


def remove_login(folder: Path, name: str) -> bool:
    """Remove a login from Mosquitto's password file. False if there was none."""
    if not has_login(folder, name):
        return False
    write(folder / PASSWORDS, b"".join(_logins(folder, but=name)), PRIVATE)
    return True


def _logins(folder: Path, but: str = "") -> list[bytes]:
    lines = read_input(folder / PASSWORDS, MAX_BYTES).splitlines() if (folder / PASSWORDS).exists() else []
    return [line + b"\n" for line in lines if not line.startswith(f"{but}:".encode())]
