"""Errors that a person can act on. The type says whose fault it is."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Something that a user wrote is wrong. The message names the place, the cause and the fix."""

    def __init__(self, place: str, cause: str, fix: str) -> None:
        super().__init__(f"{place}: {cause}. {fix}")


class UnavailableError(Exception):
    """The input is fine, but something that it needs is not there: a daemon, the broker, a disk."""


class FormatError(ValueError):
    """Bytes from a peer or from the disk are not a record that this release can read."""


class NewerFormatError(FormatError):
    """The record was written by a later release."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The fix for an unknown word: the likeliest choice, or else all of them."""
    known = sorted(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Use one of: {', '.join(known)}."


def quoted(value: object) -> str:
    """A user's value, short and printable enough for one line of a message."""
    text = "".join(c if c.isprintable() else "?" for c in str(value)[:61])
    return f'"{text[:60]}..."' if len(text) > 60 else f'"{text}"'
