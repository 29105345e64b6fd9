"""The operator's commands that only read, run by someone who may not write the state folder."""

import contextlib
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from aggregator.storage.sqlite_read_only import read_only
from tests.closed_fleet import operate
from tests.files import write_fleet
from tests.processes import Processes, report, wait_for
from valleyfill.protocol import codec
from valleyfill.protocol.metering import Record, Records

AS_ROOT = os.geteuid() == 0
USER = 61_001
GROUP = 61_002
# That user may have no right to Python's own files. So root loads the code, on a copy, and then becomes the user.
READ = f"""
import json, os, sys
from click.testing import CliRunner
from aggregator.cli import cli

def read(config, out):
    commands = (["export"], ["pushes"], ["cap", "show"], ["backup", out])
    results = [CliRunner().invoke(cli, [*command, "--json", "--config", config]) for command in commands]
    return [repr(result.exception) if result.exit_code else json.loads(result.stdout) for result in results]

if os.geteuid() == 0:
    read(sys.argv[1], sys.argv[1] + ".backup")
    os.setgroups([{GROUP}])
    os.setgid({USER})
    os.setuid({USER})
print(json.dumps(read(*sys.argv[2:])))
"""


@pytest.fixture
def open_folder():
    """pytest's own are closed to other users."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


def serve_and_end(processes, config, how):
    """With the unit's umask and the mode of its StateDirectory. It has taken a cap and a meter record."""
    state = config.with_name("state")
    state.mkdir(0o750)
    if AS_ROOT:
        os.chown(state, 0, GROUP)
    serve = processes.start("valleyfill-fleet", "serve", "--config", config, umask=7, group=GROUP if AS_ROOT else None)
    wait_for(lambda: any(state.glob("*.sock")), 60, "it starts")
    wait_for(lambda: report("valleyfill-fleet", "cap", "set", 7, "--config", config), 60, "it takes a cap")
    meter = processes.folder / "meter"
    meter.write_bytes(
        codec.pack(
            Records(
                "card", (Record(number=1, arrive_s=1.7e9, start_s=1.7e9, end_s=1.7e9 + 900, kwh=2.5, max_w=11_000),)
            )
        )
    )
    processes.mosquitto_pub("vehicle/van/meter", "-f", meter)
    wait_for(lambda: "van" in operate(config, "export"), 30, "the record is kept")
    serve.send_signal(how)
    serve.wait(30)


def read_as_a_member(config, out):
    copy = shutil.copytree(config.parent, out.with_suffix(".copy"), ignore=shutil.ignore_patterns("*.sock"))
    state = config.with_name("state")
    modes = {path: path.stat().st_mode for path in (*state.iterdir(), state)}
    for path, mode in modes.items():
        path.chmod(mode if AS_ROOT or path.is_socket() else mode & ~0o222)
    command = [sys.executable, "-c", READ, copy / config.name, config, out]
    done = subprocess.run(command, capture_output=True, text=True)
    assert set(state.iterdir()) | {state} == set(modes)
    for path, mode in modes.items():
        path.chmod(mode)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_a_member_of_the_group_reads_everything_while_no_aggregator_runs(open_folder, how):
    (home := open_folder / "home").mkdir()
    home.chmod(0o777)
    with Processes(open_folder) as processes:
        processes.mosquitto()
        config = write_fleet(open_folder / "fleet", processes.broker_url, cap_kw=10, dashboard={"listen": "off"})
        serve_and_end(processes, config, how)
    for name in ("as it was left", "with no index") if how == signal.SIGKILL else ("as it was left",):
        results = read_as_a_member(config, home / name)
        stays, pushes, caps, _ = results
        assert [result for result in results if isinstance(result, str)] == []
        assert (stays[0]["kwh"], pushes[0]["what"], caps[0]["kw"]) == (2.5, "cap", 7)
        restored = write_fleet(open_folder / name, "mqtt://127.0.0.1:1", cap_kw=10)
        operate(restored, "restore", home / name)
        assert '"kw": 7' in operate(restored, "cap", "show", "--json")
        for index in config.with_name("state").glob("*-shm"):
            index.unlink()


def test_what_a_starting_aggregator_changed_under_a_reader_is_not_believed(tmp_path):
    def write(statement):
        with contextlib.closing(sqlite3.connect(tmp_path / "db", isolation_level=None)) as db:
            db.execute("PRAGMA journal_mode = WAL")
            db.execute(statement)

    write("CREATE TABLE first (a)")
    with pytest.raises(sqlite3.OperationalError, match="try again"), read_only(tmp_path / "db"):
        write("CREATE TABLE second (a)")
    with read_only(tmp_path / "db") as db:
        assert db.execute("SELECT count(*) FROM sqlite_master").fetchone() == (2,)
    assert list(tmp_path.iterdir()) == [tmp_path / "db"]
