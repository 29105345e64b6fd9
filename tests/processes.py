"""Real processes on loopback, each ended by its id when the test is over."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent


def tool(name, package):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if path is None:
        complain = pytest.fail if os.environ.get("VALLEYFILL_REQUIRE_TOOLS") else pytest.skip
        complain(f"needs {name}: sudo apt install {package}")
    return path


def wait_for(condition, within_s, what):
    until_s = time.monotonic() + within_s
    while not (value := condition()):
        assert time.monotonic() < until_s, f"not within {within_s} s: {what}"
        time.sleep(0.1)
    return value


def wait_for_mosquitto(process):
    wait_for(lambda: re.search(r"version \S+ running", process.log.read_text()), 10, "Mosquitto starts")


def run(command, *arguments, **options):
    return subprocess.run([BIN / command, *map(str, arguments)], capture_output=True, text=True, **options)


def report(command, *arguments):
    """The command's JSON, or None if it failed."""
    done = run(command, *arguments, "--json")
    return json.loads(done.stdout) if done.returncode == 0 else None


class Processes(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self._count = 0
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.broker_url = f"mqtt://127.0.0.1:{self.port}"

    def start(self, program, *arguments, **options):
        self._count += 1
        log = self.folder / f"{self._count}-{Path(program).name}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [BIN / program, *map(str, arguments)], stdin=subprocess.PIPE, stdout=file, stderr=file, **options
            )
        process.log = log
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def mosquitto(self, config=None):
        path = self.folder / "mosquitto.conf"
        config = config or f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        # As root it would switch to a user that cannot read the test's files.
        path.write_text(("user root\n" if os.geteuid() == 0 else "") + config)
        process = self.start(tool("mosquitto", "mosquitto"), "-c", path)
        wait_for_mosquitto(process)
        return process

    def mosquitto_pub(self, topic, *arguments, root="valleyfill/depot/"):
        command = [tool("mosquitto_pub", "mosquitto-clients"), "-h", "127.0.0.1", "-p", str(self.port), "-q", "1"]
        subprocess.run([*command, "-t", root + topic, *map(str, arguments)], check=True)

    def charger(self, *arguments, model="heidelberg"):
        return Charger(self.start("valleyfill-sim", "charger", model, "--port", 0, "--json", *arguments))


class Charger:
    def __init__(self, process):
        self.process = process
        self.url = wait_for(self._lines, 30, "the charger starts")[0]["url"]

    def _lines(self):
        return [json.loads(line) for line in self.process.log.read_text().split("\n")[:-1]]

    def trace(self):
        return [*((line["time_s"], line["kw"] * 1000) for line in self._lines()[1:]), (time.time(), 0.0)]

    @property
    def kw(self):
        return self._lines()[-1].get("kw", 0.0)
