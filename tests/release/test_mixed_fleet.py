"""A fleet is upgraded one Pi at a time."""

import contextlib
import subprocess
import time

import pytest

from simulator.devices.server import DeviceServer
from simulator.devices.site_meters.eastron import Sdm630
from tests.processes import BIN, wait_for
from tests.release.depot import FULL_KW, Depot


def test_the_release_does_not_run_todays_code(released, tmp_path):
    script = "import agent; print(agent.__file__)"
    found = subprocess.run([released / "python", "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert found.stdout.startswith(str(released.parent))


@pytest.mark.parametrize("aggregator_is_released", [True, False], ids=["released aggregator", "today's aggregator"])
def test_old_and_new_agents_share_a_cap_obey_a_recall_and_are_billed(processes, released, aggregator_is_released):
    own, other = (released, BIN) if aggregator_is_released else (BIN, released)
    vans = {"old": released, "new": BIN}
    depot = Depot(processes, released, cap_kw=23)
    for name in vans:
        depot.enrol(name)
    depot.start_broker()
    depot.start_aggregator(own)
    for name, bin in vans.items():
        depot.start_agent(name, bin)
    wait_for(lambda: depot.kw() == 2 * FULL_KW, 60, "both charge")

    depot.bin = other  # an operator's laptop is upgraded at another time
    assert depot.fleet("prices", "push", "prices.csv")["ok"]
    for name, bin in vans.items():
        wait_for(lambda name=name, bin=bin: depot.van(name, bin, "plan")["cost"], 30, f"{name} has the prices")
    shed = depot.fleet("cap", "set", 0)
    assert (shed["unconfirmed"], shed["over_cap_kw"], depot.kw()) == ([], 0, 0)
    assert shed["shed_kw"] == pytest.approx(2 * FULL_KW)
    depot.fleet("cap", "set", 12)
    wait_for(lambda: 8 < depot.kw() <= 12, 60, "the room is used again")

    depot.bin = own
    status = depot.fleet("status")
    assert [row["online"] for row in status["vehicles"]] == [True, True]
    assert not any("refused" in warning for warning in status["warnings"])
    wait_for(lambda: sum(row["kwh"] > 0 for row in depot.fleet("export", "--by", "vehicle")) == 2, 30, "two bills")
    assert depot.peak_kw() <= 23
    logs = [daemon.log for daemon in depot.daemons.values()]
    for name in list(depot.daemons):
        depot.stop(name)
    assert not any("Ignored a message" in log.read_text() for log in logs)


def test_a_released_agent_keeps_to_a_circuit_and_gets_all_of_it_once_upgraded(processes, released):
    depot = Depot(processes, released, cap_kw=23)
    depot.enrol("old")
    config = depot.folder / "fleet.toml"
    wired = config.read_text() + '\n[[circuit]]\nname = "main"\namps = 25\nchargers = { old = "L1L2L3" }\n'
    config.write_text(wired)
    depot.start_broker()
    depot.start_aggregator(BIN)
    depot.start_agent("old", released)
    wait_for(lambda: depot.kw() > 5, 60, "it charges")

    def is_told_to_upgrade():
        return any("nothing for old" in each and "Upgrade it" in each for each in depot.fleet("status")["warnings"])

    assert not is_told_to_upgrade()
    config.write_text(wired.replace("amps = 25", "amps = 16"))
    wait_for(lambda: depot.kw() == 0 and is_told_to_upgrade(), 60, "its least power no longer fits one line")
    assert depot.peak_kw() <= 25 * 0.23  # it might have put all of that on one phase
    depot.stop("old")
    depot.start_agent("old", BIN)
    wait_for(lambda: depot.kw() == FULL_KW, 60, "it has 16 A on each line")
    assert not is_told_to_upgrade()


def test_under_a_meter_a_released_agent_keeps_to_safe_amps_and_live_limits_pass_the_released_acl(processes, released):
    depot = Depot(processes, released, cap_kw=40)
    for name in ("old", "new"):
        depot.enrol(name)
    building_amps = [5]
    meter = Sdm630(lambda: [building_amps[0] + depot.kw() / 0.69] * 3)
    url = processes.enter_context(processes.enter_context(contextlib.closing(DeviceServer(time.time))).on_tcp(meter))
    config = depot.folder / "fleet.toml"
    circuit = 'name = "main"\namps = 50\nsafe_amps = 20\nchargers = { old = "L1L2L3", new = "L1L2L3" }'
    config.write_text(f'{config.read_text()}\n[[circuit]]\n{circuit}\nmeter = {{ model = "sdm630", url = "{url}" }}\n')
    depot.start_broker()
    depot.start_aggregator(BIN)
    depot.start_agent("old", released)
    depot.start_agent("new", BIN)
    old, new = (depot.chargers[name] for name in ("old", "new"))
    wait_for(lambda: old.kw > 4 and new.kw == FULL_KW, 90, "both charge")
    building_amps[0] = 36
    wait_for(lambda: building_amps[0] + depot.kw() / 0.69 <= 50, 30, "the line is under its limit")
    meter.hangs_up = True
    wait_for(lambda: new.kw == 0, 30, "the one with no safe share stops")
    assert max(watts for _, watts in old.trace()) <= 20 * 230  # it might have put all of that on one phase
