"""A password or a token that a config names the file of."""

from dataclasses import dataclass, field
from pathlib import Path

from valleyfill.model.errors import InputError
from valleyfill.parsing.text import decode
from valleyfill.runtime.files import read_input
from valleyfill.runtime.systemd import hidden_by_unit

_MAX_SECRET_BYTES = 4096


@dataclass(frozen=True, slots=True)
class SecretFile:
    """It is read only by whoever logs in, so that other commands need no right to it."""

    path: Path = field(repr=False)
    key: str
    place: str = field(compare=False)

    def __call__(self) -> str:
        try:
            return decode(read_input(self.path, _MAX_SECRET_BYTES), "").strip("\n")
        except InputError:
            # Its name is left out: someone may have typed the secret there.
            fix = hidden_by_unit(self.path) or "Check that it exists, is a short text, and that this user may read it."
            raise InputError(self.place, f"the file that {self.key} names cannot be read", fix) from None
