"""What the judge has found: the failures, and the counts of all else."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Failure:
    """One broken promise."""

    seed: int
    number: int  # within its run, from 1
    check: str
    circumstance: str  # the likeliest cause
    text: str
    story: tuple[str, ...]

    @property
    def kind(self) -> str:
        return f"{self.check}: {self.circumstance}"


@dataclass(slots=True)
class LifeTally:
    """The findings of one run, or the sum of several."""

    failures: list[Failure] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    exceptions: Counter[str] = field(default_factory=Counter)
    false_notices: Counter[str] = field(default_factory=Counter)  # by the notice's key
    false_alarm_minutes: Counter[str] = field(default_factory=Counter)  # of the operator's status, by its first warning

    def fail(self, seed: int, check: str, circumstance: str, text: str, story: tuple[str, ...]) -> None:
        self.failures.append(Failure(seed, len(self.failures) + 1, check, circumstance, text, story))

    def add(self, other: "LifeTally") -> None:
        self.failures += other.failures
        self.counts += other.counts
        self.exceptions += other.exceptions
        self.false_notices += other.false_notices
        self.false_alarm_minutes += other.false_alarm_minutes
