"""Which cores the demo's threads run on."""

import contextlib
import ctypes
import os
from collections.abc import Iterator


@contextlib.contextmanager
def on_one_core() -> Iterator[set[int]]:
    """Run on one core, and yield the cores allowed before.

    In lockstep only one thread works at a time, and waking one on another core takes longer than its work.
    """
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    with on_cores(cores and ({ctypes.CDLL(None).sched_getcpu()} & cores or cores)):
        yield cores


@contextlib.contextmanager
def on_cores(cores: set[int]) -> Iterator[None]:
    """Run on these cores. An empty set, where the system offers no choice, changes nothing."""
    if not cores:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
