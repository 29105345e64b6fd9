"""What a file leaves open, gathered so that one message asks it all."""

from collections.abc import Iterable
from types import TracebackType

from valleyfill.model.errors import InputError, quoted

_CHOICES_SHOWN = 30


class Questions:
    """Collects questions for the user while a file is read, and raises them as one InputError at the end.

    A reader asks, and reads on with a stand-in answer. Leaving the block raises, so no stand-in is ever used.
    """

    def __init__(self, source: str) -> None:
        self._source = source
        self._open: dict[str, tuple[str, str]] = {}  # by fix: the place and the cause

    def __enter__(self) -> "Questions":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        # An error after a question may be the stand-in's doing.
        if not self._open or not (error is None or isinstance(error, InputError)):
            return
        (fix, (place, cause)), *others = self._open.items()
        if not others:
            raise InputError(place, cause, fix) from None
        listed = (
            f"({number}) {cause[0].upper()}{cause[1:]}{self._within(place)}. {fix}"
            for number, (fix, (place, cause)) in enumerate(self._open.items(), 1)
        )
        raise InputError(self._source, f"it leaves {len(self._open)} things open", " ".join(listed)) from None

    def ask(self, place: str, cause: str, fix: str) -> None:
        self._open.setdefault(fix, (place, cause))

    def _within(self, place: str) -> str:
        part = place.removeprefix(self._source).lstrip(", ")
        return f" ({part})" if part else ""


def listed(choices: Iterable[str], most: int = _CHOICES_SHOWN) -> str:
    known = list(dict.fromkeys(choices))
    more = f" and {len(known) - most} more" if len(known) > most else ""
    return ", ".join(map(quoted, known[:most])) + more
