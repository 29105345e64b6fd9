"""Separate processes in real time, with Mosquitto."""

import os
import re
import signal
import socket
import subprocess
import time
from datetime import datetime
from pathlib import Path

import pytest

from simulator.demo.score import load_kw
from tests.files import due, price_table, write_agent, write_fleet
from tests.processes import report, run, tool, wait_for

SAMPLES = Path(__file__).parents[2] / "config"
ONE_PHASE = {"max_amps": 16, "phases": 1, "volts": 230}


def this_hour_s():
    return time.time() // 3600 * 3600


def start_agent(processes, name, url, schedule):
    battery = {"capacity_kwh": 60, "efficiency": None, "taper_above": None}
    path = write_agent(processes.folder / name, schedule, processes.broker_url, url, battery, ONE_PHASE)
    return path, processes.start("valleyfill", "run", "--config", path)


def plan_starts_s(path):
    plan = report("valleyfill", "plan", "--config", path)
    return datetime.fromisoformat(plan["slots"][0]["start"]).timestamp() if plan and plan["slots"] else None


def push_cheap_hours(processes, from_h):
    start_s = this_hour_s() + from_h * 3600
    (processes.folder / "push.csv").write_text(price_table({(start_s, start_s + 7200): 0.05}, start_s=this_hour_s()))
    return processes.folder / "push.csv", start_s


def test_two_cars_share_a_cap_and_follow_the_operator(processes):
    processes.mosquitto()
    chargers = [processes.charger("--phases", 1), processes.charger("--phases", 1, "--pty")]
    fleet = write_fleet(processes.folder / "fleet", processes.broker_url, cap_kw=5.2)
    processes.start("valleyfill-fleet", "serve", "--config", fleet)
    agents = [start_agent(processes, f"car-{n}", c.url, due(time.time() + 7200, 80)) for n, c in enumerate(chargers)]

    def total_kw():
        return sum(charger.kw for charger in chargers)

    wait_for(lambda: total_kw() >= 5.2 - 1.5, 30, "the cap is in use")
    port = chargers[0].url.rpartition(":")[2]
    command = [tool("mbpoll", "mbpoll"), "-1", "-0", "-p", port, "-r", "257", "-c", "1", "127.0.0.1"]
    assert re.search(r"\[257\]:\s+15000", subprocess.run(command, capture_output=True, text=True).stdout)

    processes.mosquitto_pub("operator/cap", "-m", '{"kw": 0}')
    wait_for(lambda: total_kw() == 0, 10, "both stop")
    assert report("valleyfill-fleet", "cap", "set", "5,2", "--config", fleet)["ok"]
    wait_for(lambda: total_kw() >= 5.2 - 1.5, 30, "both resume")
    status = report("valleyfill-fleet", "status", "--config", fleet)
    assert (status["cap_kw"], [row["online"] for row in status["vehicles"]]) == (5.2, [True, True])

    path = agents[0][0]
    path.with_name("schedule.toml").write_text(due(time.time() + 12 * 3600, 80))
    assert report("valleyfill", "soc", "75", "--config", path)["level_percent"] == pytest.approx(75, abs=0.1)
    for from_h in (4, 7):
        table, start_s = push_cheap_hours(processes, from_h)
        processes.mosquitto_pub("operator/prices", "-f", table)
        wait_for(lambda start_s=start_s: plan_starts_s(path) == start_s, 20, "the plan moves")
    assert max(span.value for span in load_kw([charger.trace() for charger in chargers]).spans) <= 5.2


def test_sigterm_stops_the_charge_and_a_restart_with_no_broker_carries_on(processes):
    broker = processes.mosquitto()
    charger = processes.charger("--phases", 1)
    processes.start(
        "valleyfill-fleet", "serve", "--config", write_fleet(processes.folder / "f", processes.broker_url, cap_kw=9)
    )
    path, agent = start_agent(processes, "car", charger.url, due(time.time() + 7200, 80))
    wait_for(lambda: charger.kw == 3.68, 30, "it charges")
    assert "in use by another process" in run("valleyfill", "run", "--config", path).stderr
    agent.send_signal(signal.SIGTERM)
    assert agent.wait(10) == 0
    wait_for(lambda: charger.kw == 0, 5, "it stops, well before the watchdog would")
    broker.kill()
    processes.start("valleyfill", "run", "--config", path)
    wait_for(lambda: charger.kw == 3.68, 30, "it carries on")
    assert not report("valleyfill", "status", "--config", path)["fleet_reachable"]


def test_f17_a_broker_that_starts_late_and_then_forgets_its_clients(processes):
    fleet = write_fleet(processes.folder / "fleet", processes.broker_url, cap_kw=10)
    processes.start("valleyfill-fleet", "serve", "--config", fleet)
    path, agent = start_agent(
        processes, "car", processes.charger().url, "reserve = 0\n" + due(time.time() + 12 * 3600, 5)
    )
    wait_for(lambda: "No connection to the broker" in agent.log.read_text(), 30, "the agent says so")
    for from_h in (4, 7):
        broker = processes.mosquitto()
        table, start_s = push_cheap_hours(processes, from_h)
        wait_for(
            lambda table=table: report("valleyfill-fleet", "prices", "push", table, "--config", fleet), 40, "a push"
        )
        wait_for(lambda start_s=start_s: plan_starts_s(path) == start_s, 30, "the plan moves")
        broker.kill()
        broker.wait()


def test_the_daemons_report_to_systemd(processes):
    fleet = write_fleet(processes.folder / "fleet", processes.broker_url, cap_kw=10)
    agent = write_agent(processes.folder / "car", "", processes.broker_url, processes.charger().url)
    for command in (("valleyfill-fleet", "serve", "--config", fleet), ("valleyfill", "run", "--config", agent)):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind(f"\0{command[0]}-{processes.port}")
            systemd.settimeout(30)
            processes.start(*command, env=os.environ | {"NOTIFY_SOCKET": f"@{command[0]}-{processes.port}"})
            assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]


def test_the_sample_files_make_a_working_fleet_with_logins(processes):
    folder = processes.folder
    charger = processes.charger()
    (passwords := folder / "valleyfill.passwd").touch(0o600)
    for login, file in (("van-07", "broker"), ("aggregator", "aggregator"), ("operator", "operator")):
        subprocess.run([tool("mosquitto_passwd", "mosquitto"), "-b", passwords, login, f"{login}-pw"], check=True)
        (folder / f"{file}.password").write_text(f"{login}-pw\n")
    edits = {
        "1883": str(processes.port),
        "/etc/mosquitto/": f"{folder}/",
        "/var/lib/": "",
        "rtu:///dev/ttyUSB0": charger.url,
    }
    edits |= {"# username": "username", "# password_file": "password_file"}
    for sample in SAMPLES.iterdir():
        text = sample.read_text()
        for old, new in edits.items():
            text = text.replace(old, new)
        (folder / sample.name.replace("mosquitto.acl", "valleyfill.acl")).write_text(text)
    (folder / "schedule.toml").write_text(due(time.time() + 3600, 80))
    processes.mosquitto((folder / "mosquitto.conf").read_text())
    processes.start("valleyfill-fleet", "serve", cwd=folder)
    processes.start("valleyfill", "run", cwd=folder)
    wait_for(lambda: charger.kw == 11.04, 30, "it charges")
    processes.mosquitto_pub("operator/cap", "-m", '{"kw": 99}', "-u", "van-07", "-P", "van-07-pw")
    assert report("valleyfill-fleet", "status", "--config", folder / "fleet.toml")["cap_kw"] == 40
    assert run("valleyfill-fleet", "cap", "set", "6.9", cwd=folder).returncode == 0
    wait_for(lambda: charger.kw == 6.9, 15, "it turns down")
