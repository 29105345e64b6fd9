import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.files import write_agent
from tests.processes import BIN, tool

ROOT = Path(__file__).parents[2]


def test_the_wheel_runs_an_agent_with_no_extra(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "-w", "-n", "-o", tmp_path, ROOT], check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = """
import sys
sys.modules.update(highspy=None, numpy=None, rich=None, iotcore=None)
import agent.config, agent.daemon, agent.driver.reports.offline, pathlib
print(agent.__file__, agent.config.read_config(pathlib.Path(sys.argv[1])).settings.traits.watchdog_s == 15)
from aggregator.launch import main
main()
"""
    command = [sys.executable, "-c", script, write_agent(tmp_path / "car", "")]
    done = subprocess.run(command, cwd=tmp_path / "site", capture_output=True, text=True)
    assert done.stdout.split() == [str(tmp_path / "site/agent/__init__.py"), "True"]
    assert (done.returncode, 'pip install ".[fleet]"' in done.stderr) == (1, True)


@pytest.mark.parametrize("name", ["valleyfill.service", "valleyfill-fleet.service"])
def test_the_units_are_valid_and_hardened(tmp_path, name):
    analyze = tool("systemd-analyze", "systemd")
    (unit := tmp_path / name).write_text((ROOT / "systemd" / name).read_text().replace("/opt/valleyfill/bin", str(BIN)))
    env = os.environ | {"SYSTEMD_LOG_LEVEL": "warning"}
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True, env=env)
    assert (verified.returncode, name in verified.stderr) == (0, False), verified.stderr
    scored = subprocess.run([analyze, "security", "--offline=true", "--threshold=25", unit], capture_output=True)
    assert scored.returncode == 0
