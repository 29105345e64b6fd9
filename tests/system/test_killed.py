"""Real processes and Mosquitto, killed and starved in mid-charge."""

import resource
import signal
import time

from simulator.demo.score import load_kw
from tests.files import due, write_agent, write_fleet
from tests.processes import report, run, wait_for

ONE_PHASE = {"max_amps": 16, "phases": 1, "volts": 230, "watchdog_s": 6}
FULL_KW = 3.68


class KillableDepot:
    """Both daemons have their files in one folder. The cap has room for one car."""

    def __init__(self, processes, *charger_options):
        self.processes = processes
        self.running = {}
        self.charger = processes.charger("--phases", 1, *charger_options)
        self.folder = processes.folder / "van"
        self.fleet = write_fleet(self.folder, processes.broker_url, cap_kw=4, dashboard={"listen": "off"})
        self.agent = self.write_agent(self.folder, self.charger)
        self.start("broker", "aggregator", "agent")
        self.wait_for_kw(FULL_KW)

    def write_agent(self, folder, charger):
        schedule = due(time.time() + 7200, 80)
        return write_agent(folder, schedule, self.processes.broker_url, charger.url, charger=ONE_PHASE)

    def start(self, *names):
        commands = {
            "aggregator": ("valleyfill-fleet", "serve", "--config", self.fleet),
            "agent": ("valleyfill", "run", "--config", self.agent),
        }
        for name in names:
            self.running[name] = (
                self.processes.start(*commands[name]) if name in commands else self.processes.mosquitto()
            )

    def kill(self, *names):
        for name in names:
            self.running[name].kill()
        for name in names:
            self.running[name].wait()

    def wait_for_kw(self, kw):
        wait_for(lambda: self.charger.kw == kw, 40, f"the car draws {kw} kW")

    def wait_for_log(self, name, text):
        wait_for(lambda: text in self.running[name].log.read_text(), 40, f"the {name} logs {text!r}")


def test_kill_9_of_each_part_and_of_all(processes):
    depot = KillableDepot(processes)
    status = ("valleyfill", "status", "--config", depot.agent)
    wait_for(lambda: report(*status)["state"] == "charging", 30, "the agent's next poll sees the current")
    rival = processes.charger("--phases", 1)
    rivals_agent = processes.start(
        "valleyfill", "run", "--config", depot.write_agent(processes.folder / "rival", rival)
    )
    wait_for(lambda: "rival" in run("valleyfill-fleet", "status", "--config", depot.fleet).stdout, 30, "it is known")
    for name in ("aggregator", "broker"):
        depot.kill(name)
        depot.start(name)
    depot.wait_for_log("aggregator", "Aggregator of fleet")
    depot.kill("agent")
    depot.start("agent")
    depot.wait_for_log("agent", "Offering")
    rivals_agent.kill()

    depot.kill("agent", "aggregator", "broker")
    depot.wait_for_kw(0)
    # As on a card that has gone read-only, and for root too, neither its state nor its socket can be written.
    for name in ("agent.new", "valleyfill.sock"):
        (depot.folder / "state" / name).unlink(missing_ok=True)
        (depot.folder / "state" / name).mkdir()
    depot.start("agent")
    depot.wait_for_log("agent", "Cannot save")
    depot.wait_for_log("agent", "Offering")  # from its saved grant, with nobody to ask
    depot.wait_for_kw(FULL_KW)

    depot.start("broker", "aggregator")
    depot.wait_for_log("aggregator", "Aggregator of fleet")
    wait_for(lambda: report("valleyfill-fleet", "release", "rival", "--config", depot.fleet), 30, "a release")
    assert max(span.value for span in load_kw([depot.charger.trace(), rival.trace()]).spans) <= 4


def test_a_frozen_agent_a_pulled_line_a_full_disk_and_truncated_files(processes):
    depot = KillableDepot(processes, "--pty")
    agent = depot.running["agent"]
    line = depot.charger.process
    agent.send_signal(signal.SIGSTOP)
    depot.wait_for_kw(0)
    agent.send_signal(signal.SIGCONT)
    depot.wait_for_kw(FULL_KW)

    line.send_signal(signal.SIGSTOP)  # nothing answers on the serial line
    depot.wait_for_log("agent", "WARNING Charger:")
    line.send_signal(signal.SIGCONT)
    depot.wait_for_log("agent", "Cleared: Charger:")
    depot.wait_for_kw(FULL_KW)

    # No file of the aggregator's may grow past what its log needs, so SQLite's writes really fail.
    resource.prlimit(depot.running["aggregator"].pid, resource.RLIMIT_FSIZE, (8000, 8000))
    processes.mosquitto_pub("operator/cap", "-m", '{"kw": 2.3}')
    depot.wait_for_log("aggregator", "Cannot write the ledger")
    depot.wait_for_kw(2.3)

    depot.kill("agent", "aggregator")
    state = depot.folder / "state"
    half = (state / "agent.msgpack").read_bytes()[:100]
    (state / "agent.msgpack").write_bytes(half)
    (state / "ledger.sqlite").write_bytes(b"")
    depot.start("aggregator", "agent")
    for command, config in (("valleyfill", depot.agent), ("valleyfill-fleet", depot.fleet)):
        wait_for(lambda c=command, f=config: "damaged-1" in run(c, "status", "--config", f).stdout, 30, "it says so")
    assert (state / "agent.msgpack.damaged-1").read_bytes() == half
    assert (state / "ledger.sqlite.damaged-1").exists()
