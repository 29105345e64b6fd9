"""Measures one aggregator through `valleyfill-sim load`, at three sizes of fleet."""

import contextlib
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path

from benchmarks import echo
from benchmarks.figure import Figure
from simulator.load import commuters
from simulator.load.servers import Servers
from simulator.load.shared_connection import SharedConnection
from simulator.study.full_program import foresight
from simulator.study.scenario import Routine, Scenario, Vehicle
from tests.processes import run
from valleyfill.model.slots import HOUR_S
from valleyfill.protocol.link_events import Publish

SIZES = (1000, 10_000, 100_000)
REQUEST_BYTES = 800


def echoes_each_s(count: int) -> float:
    questions = [Publish(f"vehicle/car-{n}/request", bytes(REQUEST_BYTES)) for n in range(min(count, 5000))]
    with tempfile.TemporaryDirectory() as folder, Servers(Path(folder)) as servers:
        servers.wait_for_broker()
        servers.start("echo", sys.executable, echo.__file__, str(servers.broker.port))
        with contextlib.closing(SharedConnection(servers.broker)) as connection:
            next(connection.receive(30))
            return len(questions) / statistics.median(connection.rush(questions, lambda _: None) for _ in range(3))


def full_program_s(count: int) -> float:
    """The time to solve the paper's full program. Its slots are hours, not quarters, which favours this baseline."""
    first = int(time.time() // HOUR_S)
    fleet = [commuters.commuter(number, first * HOUR_S) for number in range(count)]
    vehicles = [Vehicle(str(n), 0, Routine(each.needs, each.limits, each.needs)) for n, each in enumerate(fleet)]
    prices = commuters.hourly_prices(5, 0.3)[:120]
    start_s = time.monotonic()
    foresight(
        Scenario(
            zone=UTC,
            slot_s=HOUR_S,
            first=first,
            prices=prices,
            cap_w=[count * commuters.CAP_W_EACH] * 120,
            vehicles=vehicles,
        ),
        lambda _: None,
    )
    return time.monotonic() - start_s


def evening(count: int) -> dict[str, float]:
    done = run("valleyfill-sim", "load", "--vehicles", count, "--json")
    if done.returncode:  # also if the cap was passed or a grant lost
        sys.exit(done.stderr or done.stdout)
    return json.loads(done.stdout)


def at_most(name: str, measured: float, baseline: float, unit: str, what: str, most: float) -> Figure:
    ratio = measured / baseline
    return Figure(
        name=name,
        measured=f"{measured:.3g} {unit}",
        baseline=f"{baseline:.3g} {unit} {what}",
        ratio=ratio,
        target=f"{most:g}x",
        met=ratio <= most,
    )


def each_size(got: dict[str, float], echoes: float) -> Iterator[Figure]:
    at = f"{got['vehicles']:,}:"
    rate = got["bookings_each_s"]
    yield Figure(
        name=f"{at} durable bookings",
        measured=f"{rate:,.0f}/s",
        baseline=f"{echoes:,.0f}/s echoed",
        ratio=rate / echoes,
        target="0.5",
        met=rate >= echoes / 2,
    )
    yield at_most(f"{at} 99th percentile, re-pricing", got["p99_repricing_ms"], got["p99_idle_ms"], "ms", "idle", 2)
    settled = f"{got['requests_each']:.2f} requests each, {got['settle_s']:.0f} s"
    yield Figure(f"{at} new prices settle", settled, target="under 3", met=got["requests_each"] < 3)
    shed = f"holds in {got['shed_s']:.1f} s; {got['short']} short {got['replan_s']:.0f} s later"
    yield Figure(f"{at} a halved cap", shed)
    yield Figure(f"{at} all reconnect at once", f"{got['reconnect_s']:.1f} s, {got['refused']:,} refusals")
    yield Figure(f"{at} memory", f"{got['aggregator_mb']:.0f} MB; broker {got['broker_mb']:.0f} MB")
    parts = ("aggregator", "pricing", "broker", "generator")
    shares = ", ".join(f"{part} {got[f'{part}_cpu_s'] / got['seconds']:.2f}" for part in parts)
    yield Figure(f"{at} cores used in {got['seconds']:.0f} s", shares)
    checks = f"{got['over_cap_kw']:g} kW, {got['lost_grants']}"
    yield Figure(f"{at} over the cap, grants lost", checks, target="none", met=checks == "0 kW, 0")


def figures() -> Iterator[Figure]:
    evenings = []
    for count in SIZES:
        evenings.append(evening(count))
        yield from each_size(evenings[-1], echoes_each_s(count))
    _, middle, large = evenings
    less = f"at {middle['vehicles']:,}"
    at = f"{large['vehicles']:,}:"
    program_s = full_program_s(SIZES[1])
    yield at_most(f"{middle['vehicles']:,}: re-pricing", middle["reprice_s"], program_s, "s", "for the full LP", 0.05)
    yield at_most(f"{at} re-pricing", large["reprice_s"], middle["reprice_s"], "s", less, 2)
    yield at_most(f"{at} time for each arrival", large["arrival_cpu_ms"], middle["arrival_cpu_ms"], "ms", less, 1.3)
    each_kb = [1000 * (got["aggregator_mb"] - got["idle_mb"]) / got["vehicles"] for got in (large, middle)]
    yield at_most(f"{at} memory for each vehicle", *each_kb, "kB", less, 1.3)
    in_all_mb = max(large["aggregator_mb"], large["restarted_mb"]) + large["pricing_mb"]
    yield Figure(f"{at} memory, with re-pricing", f"{in_all_mb:.0f} MB", target="1 GB", met=in_all_mb < 1000)
    yield at_most(f"{at} restart to first grant", large["restart_s"], large["read_ledger_s"], "s", "to read rows", 3)
