"""How long a vehicle waits for an answer while another floods, over TLS on loopback."""

import statistics
import tempfile
import threading
import time
from pathlib import Path

from benchmarks.figure import Figure
from tests.closed_fleet import ClosedFleet
from tests.processes import Processes, tool
from valleyfill.protocol import codec
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Hello, Holdings

ROUNDS = 9


def median_wait_ms(van):
    waits = []
    for nonce in range(1, ROUNDS + 1):
        start_s = time.monotonic()
        van.link.publish(Publish("vehicle/van/request", codec.pack(Hello("card", nonce, Holdings()))))
        van.events.get(timeout=60)
        waits.append(1000 * (time.monotonic() - start_s))
        if waits[-1] > 3000:
            return waits[-1]  # the backlog only grows
        time.sleep(0.2)
    return statistics.median(waits)


def flood(pipe, each_s, done):
    line = codec.pack(Hello("card", 1, Holdings())).hex().encode() + b"\n"
    while not done.wait(0.01):
        pipe.write(line * (each_s // 100))
        pipe.flush()


def figures():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        fleet = ClosedFleet(processes, "van", "bad")
        fleet.start_broker()
        probe = fleet.login("van", ["clusters", "vehicle/van/grant"])
        processes.start("valleyfill-fleet", "serve", cwd=fleet.folder)
        probe.events.get(timeout=60)
        time.sleep(3)
        password = (fleet.folder / "vehicles/bad/broker.password").read_text().strip()
        login = (
            "-h",
            "127.0.0.1",
            "-p",
            processes.port,
            "--cafile",
            fleet.folder / "ca.pem",
            "-u",
            "bad",
            "-P",
            password,
        )
        topic = ("-t", "valleyfill/depot/vehicle/bad/request", "-q", 1, "-l")
        bad = processes.start(tool("mosquitto_pub", "mosquitto-clients"), *login, *topic)
        quiet_ms = median_wait_ms(probe)
        for each_s in (1000, 3000, 10_000):
            done = threading.Event()
            (thread := threading.Thread(target=flood, args=(bad.stdin, each_s, done), daemon=True)).start()
            wait_ms = median_wait_ms(probe)
            done.set()
            thread.join()
            name = f"An answer while another vehicle sends {each_s:,} messages a second"
            yield Figure(name, f"{wait_ms:.1f} ms", f"{quiet_ms:.1f} ms with no flood", wait_ms / quiet_ms)
