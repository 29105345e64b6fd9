"""Mosquitto and the aggregator, each in its own process on loopback, and what they cost."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

from valleyfill.model.errors import UnavailableError
from valleyfill.runtime.broker_config import Broker

FLEET = "load"
_MOSQUITTO = """\
listener {port} 127.0.0.1
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 300000
max_queued_bytes 150000000
max_inflight_messages 1000
log_type error
"""
_FLEET_TOML = f"""\
fleet = "{FLEET}"
timezone = "UTC"
cap_kw = {{cap_kw}}
[broker]
url = "mqtt://127.0.0.1:{{port}}"
[dashboard]
listen = "off"
"""
_START_S = 10.0


def _peak_mb(status: str) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e6


class Process:
    """A child process with a log, and its use of processor and memory."""

    def __init__(self, command: list[str], log: Path) -> None:
        self._log = log
        with log.open("a") as file:
            self._process = subprocess.Popen(command, cwd=log.parent, stdout=file, stderr=file)

    def check(self) -> None:
        if self._process.poll() is not None:
            raise UnavailableError(f"The {self._log.stem} has stopped. Its log ends:\n{self._log.read_text()[-2000:]}")

    def cpu_s(self) -> tuple[float, float]:
        """Its own processor time, and that of its children that have ended."""
        ticks = [int(count) for count in self._about("stat").rpartition(")")[2].split()[11:15]]
        return sum(ticks[:2]) / os.sysconf("SC_CLK_TCK"), sum(ticks[2:]) / os.sysconf("SC_CLK_TCK")

    def peak_mb(self) -> float:
        return _peak_mb(self._about("status"))

    def children_mb(self) -> float:
        """The sum of the peak memory of its running children."""
        peaks_mb = []
        for path in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError, IndexError):  # it has just ended
                status = (path / "status").read_text()
                # Until it has started its own program, a child shows its parent's memory.
                if f"PPid:\t{self._process.pid}\n" in status and (path / "cmdline").read_text() != self._about(
                    "cmdline"
                ):
                    peaks_mb.append(_peak_mb((path / "status").read_text()))
        return sum(peaks_mb)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def _about(self, name: str) -> str:
        self.check()
        return Path(f"/proc/{self._process.pid}/{name}").read_text()


class Servers(contextlib.ExitStack):
    """Starts Mosquitto and the aggregator in a folder, and ends them on leaving the block."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.state_dir = folder / "state"
        program = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
        if program is None or sys.platform != "linux":
            raise UnavailableError('This needs Linux and Mosquitto. Install it with "sudo apt install mosquitto".')
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.broker = Broker("127.0.0.1", probe.getsockname()[1])
        (folder / "mosquitto.conf").write_text(_MOSQUITTO.format(port=self.broker.port))
        self.mosquitto = self.start("broker", program, "-c", "mosquitto.conf")

    def start(self, name: str, *command: str) -> Process:
        process = Process(list(command), self.folder / f"{name}.log")
        self.callback(process.kill)
        return process

    def wait_for_broker(self) -> None:
        until_s = time.monotonic() + _START_S
        while time.monotonic() < until_s:
            self.mosquitto.check()
            with contextlib.suppress(OSError), socket.create_connection((self.broker.host, self.broker.port)):
                return
            time.sleep(0.02)
        raise UnavailableError(f"Mosquitto did not start within {_START_S:g} s.")

    def start_aggregator(self, cap_w: int) -> Process:
        (self.folder / "fleet.toml").write_text(_FLEET_TOML.format(cap_kw=cap_w / 1000, port=self.broker.port))
        return self.start("aggregator", sys.executable, "-c", "from aggregator.launch import main; main()", "serve")
