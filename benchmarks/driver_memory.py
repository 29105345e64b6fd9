"""What the page and Home Assistant add to an agent's peak resident memory, side by side."""

import re
import tempfile
import time
import urllib.request
from pathlib import Path

from benchmarks.agent_memory import _peak_mb
from tests.files import price_table, write_agent, write_fleet
from tests.processes import Processes, report, wait_for

_SCHEDULE = 'minimum = 90\n[[trip]]\ndays = "daily"\nleave = "07:30"\nback = "07:45"\ndistance = "200 km"\n'
_OPTIONS = {
    "plain": {},
    "page": {"page": {"listen": "127.0.0.1:0"}},
    "all": {"page": {"listen": "127.0.0.1:0"}, "home_assistant": {}, "notify": {"url": "json://127.0.0.1:1"}},
}


def main() -> None:
    with tempfile.TemporaryDirectory() as name, Processes(Path(name)) as processes:
        processes.mosquitto()
        prices = price_table({}, start_s=time.time() // 3600 * 3600)
        fleet = write_fleet(Path(name, "fleet"), processes.broker_url, prices, cap_kw=50, dashboard={"listen": "off"})
        processes.start("valleyfill-fleet", "serve", "--config", fleet)
        agents = {}
        for label, options in _OPTIONS.items():
            box = processes.charger("--phases", 1, "--max-amps", 32, "--pty")
            config = write_agent(Path(name, label), _SCHEDULE, processes.broker_url, box.url, **options)
            agents[label] = processes.start("valleyfill", "run", "--config", config), config
            wait_for(lambda box=box: box.kw, 60, "it charges")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for agent, config in agents.values():
            report("valleyfill", "status", "--config", config)
            for url in re.findall(r"page is at (\S+)", agent.log.read_text()) * 200:
                opener.open(url).close()
        peaks = {label: _peak_mb(Path(f"/proc/{a.pid}/status").read_text()) for label, (a, _) in agents.items()}
    for label, peak_mb in peaks.items():
        print(f"{label:6} {peak_mb:.1f} MB, {peak_mb - peaks['plain']:+.1f} MB, {peak_mb / peaks['plain']:.2f}x")


if __name__ == "__main__":
    main()
