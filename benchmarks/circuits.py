"""What circuits cost the aggregator's core: without any against the commit before them, and with a thousand."""

import gc
import importlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from aggregator.pricing.groups import Member
from aggregator.pricing.reprice import Pricing, reprice
from aggregator.wiring.circuits import Circuit, Connection, Wiring
from benchmarks import booking_rig
from benchmarks.booking_rig import Rig
from benchmarks.figure import Figure
from valleyfill.model.phases import PhaseUse

BEFORE = "9eea0b8"
VEHICLES = 10_000
_ROUNDS = 40
_EACH_ROUND = 250
_PANELS = 27
_AMPS_EACH = 7.5  # for each vehicle, of the 16 that it draws: all plans fit, but not all in the cheapest hours
_PHASES = PhaseUse(690, 690)
_PACKAGES = ("aggregator", "valleyfill")


def rig_before() -> Rig:
    """The earlier commit's modules are loaded beside today's."""

    def unload() -> dict:
        names = [name for name in sys.modules if name.split(".")[0] in _PACKAGES or name == booking_rig.__name__]
        return {name: sys.modules.pop(name) for name in names}

    archive = subprocess.run(["git", "archive", BEFORE, *_PACKAGES], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        sys.exit(f"This benchmark needs a clone that has commit {BEFORE}: git fetch --unshallow")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        today = unload()
        sys.path.insert(0, folder)
        try:
            module = importlib.import_module(booking_rig.__name__)
            assert module.events.__file__.startswith(folder)
            return module.Rig(VEHICLES)
        finally:
            sys.path.remove(folder)
            unload()
            sys.modules.update(today)


def wired_rig(circuits: int, vehicles: int) -> Rig:
    """One main fuse, or under it 27 panels that feed all the other circuits. Neighbours share a circuit."""
    parents = {"main": ""}
    ends = ["main"]
    if circuits > 1:
        ends = [f"row-{number}" for number in range(circuits - 1 - _PANELS)]
        parents |= {f"panel-{number}": "main" for number in range(_PANELS)}
        parents |= {name: f"panel-{number % _PANELS}" for number, name in enumerate(ends)}
    rotations = ("L1L2L3", "L2L3L1", "L3L1L2")
    chargers = {f"car-{n}": Connection.of(ends[n * len(ends) // vehicles], rotations[n % 3]) for n in range(vehicles)}
    amps = dict.fromkeys(parents, 0.0)
    for connection in chargers.values():
        name = connection.circuit
        while name:
            amps[name] += _AMPS_EACH
            name = parents[name]
    wiring = Wiring({name: Circuit(name, parent, amps[name]) for name, parent in parents.items()}, chargers)
    return Rig(vehicles, {"wiring": wiring}, {"phases": _PHASES})


def priced(rig: Rig) -> tuple[Pricing, float]:
    """With the processor's seconds. The needs are in memory, where a large fleet's are read from the disk."""
    members = [
        (Member(0, request.needs, request.limits, 1.0, f"car-{number}", request.phases), request.firm)
        for number, request in rig.reported().items()
    ]
    start_s = time.process_time()
    pricing = reprice(replace(rig.pricing_work, members=members))
    assert not pricing.problem, pricing.problem
    return pricing, time.process_time() - start_s


def grant_bytes(rig: Rig, vehicles: int) -> float:
    rig.book(range(vehicles))
    return statistics.mean(rig.grant_bytes[number] for number in range(vehicles))


def figures() -> Iterator[Figure]:
    plain = Rig(VEHICLES)
    wired = wired_rig(1000, VEHICLES)
    rigs = rig_before(), plain, wired
    (plain_pricing, plain_s), (wired_pricing, wired_s) = priced(plain), priced(wired)
    yield Figure("Re-pricing, 1,000 circuits", f"{wired_s:.2f} s", f"{plain_s:.2f} s with none", wired_s / plain_s)
    gc.collect()
    gc.freeze()  # or each fleet would pay for walking the others
    plain_s, wired_s = plain.take_prices(plain_pricing), wired.take_prices(wired_pricing)
    name = "Longest step after new prices, 1,000 circuits"
    yield Figure(name, f"{wired_s * 1000:.0f} ms", f"{plain_s * 1000:.0f} ms with none", wired_s / plain_s)
    # In turns, so that a change in the machine's speed falls on all alike.
    rounds_s = [[rig.book(range(n * _EACH_ROUND, (n + 1) * _EACH_ROUND)) for rig in rigs] for n in range(_ROUNDS)]
    before_s, *others_s = zip(*rounds_s, strict=True)
    baseline = f"{_EACH_ROUND / statistics.median(before_s):,.0f}/s before circuits"
    for name, its_s, least in zip(("no circuits", "1,000 circuits"), others_s, (0.9, 0.5), strict=True):
        ratio = statistics.median(old_s / new_s for old_s, new_s in zip(before_s, its_s, strict=True))
        rate = f"{_EACH_ROUND / statistics.median(its_s):,.0f}/s"
        yield Figure(f"Bookings, {name}", rate, baseline, ratio, f"{least}", ratio >= least)
    many = grant_bytes(wired, _EACH_ROUND)
    yield Figure("A grant, no circuits", f"{grant_bytes(plain, _EACH_ROUND):.0f} B")
    for vehicles in (10, _EACH_ROUND):
        single = wired_rig(1, vehicles)
        single.take_prices(priced(single)[0])
        one = grant_bytes(single, vehicles)
        yield Figure(
            "A grant, 1,000 circuits", f"{many:.0f} B", f"{one:.0f} B on one circuit of {vehicles}", many / one
        )
    gc.unfreeze()
