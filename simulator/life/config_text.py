"""Gives the daemons' own readers a config that is not on any disk."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from valleyfill.runtime.config import loading_with

_T = TypeVar("_T")


def read_text(read: Callable[[Path], _T], name: str, text: str) -> _T:
    with loading_with(lambda *_: text.encode()):
        return read(Path(name))
