"""The peak resident memory of a charging agent, beside that of importing its five libraries."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.files import price_table, write_agent, write_fleet
from tests.processes import Processes, report, wait_for

_IMPORTS = "import numpy, paho.mqtt.client, pymodbus.client, serial, msgpack; print(open('/proc/self/status').read())"
_CHARGE_S = 70


def _peak_mb(status: str) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e6


def main() -> None:
    leave = time.strftime("%H:%M", time.gmtime(time.time() + 7200))
    schedule = f'top_up = "90%"\n[[trip]]\ndays = "daily"\nleave = "{leave}"\nback = "23:59:59"\ndistance = "200 km"\n'
    with tempfile.TemporaryDirectory() as name, Processes(Path(name)) as processes:
        processes.mosquitto()
        charger = processes.charger("--phases", 1, "--max-amps", 32, "--pty")
        prices = price_table({}, start_s=time.time() // 3600 * 3600)
        fleet = write_fleet(Path(name) / "fleet", processes.broker_url, prices, cap_kw=20)
        processes.start("valleyfill-fleet", "serve", "--config", fleet)
        config = write_agent(Path(name) / "car", schedule, processes.broker_url, charger.url, timezone="UTC")
        agent = processes.start("valleyfill", "run", "--config", config)
        wait_for(lambda: charger.kw, 60, "it charges")
        for _ in range(_CHARGE_S // 10):
            time.sleep(10)
            report("valleyfill", "status", "--config", config)
        agent_mb = _peak_mb(Path(f"/proc/{agent.pid}/status").read_text())
    baseline_mb = _peak_mb(subprocess.check_output([sys.executable, "-c", _IMPORTS], text=True))
    print(f"Charging agent {agent_mb:.1f} MB; its libraries alone {baseline_mb:.1f} MB; {agent_mb / baseline_mb:.2f}x")


if __name__ == "__main__":
    main()
