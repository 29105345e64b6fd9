"""The systemd units, by systemd's own tools and by strace. No systemd is started."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import tool
from valleyfill.model.errors import InputError
from valleyfill.runtime import systemd
from valleyfill.runtime.files import read_input

UNITS = Path(__file__).parents[2] / "systemd"
DAEMONS = ["valleyfill.service", "valleyfill-fleet.service"]
ASK_THRICE = "from valleyfill.runtime.clock import *; c = SystemClock(); print([c.synchronised() for _ in range(3)])"


def setting(unit, key):
    return re.findall(rf"(?m)^{key}=(.*)", (UNITS / unit).read_text())


def analyze(*arguments):
    command = [tool("systemd-analyze", "systemd"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, env={"SYSTEMD_COLORS": "0"}).stdout


def seconds(span):
    return int(re.search(r"s: (\d+)", analyze("timespan", span))[1]) / 1e6


def calls_in(names):
    calls = {name for name in names if not name.startswith("@")}
    for group in set(names) - calls:
        calls |= calls_in(re.findall(r"(?m)^ +([@\w-]+)$", analyze("syscall-filter", group)))
    return calls


def allowed_calls(unit):
    allowed = set()
    for line in setting(unit, "SystemCallFilter"):
        calls = calls_in(line.removeprefix("~").split())
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    # By systemd.exec(5), this blocks the calls even where they only read.
    return allowed - calls_in(["@clock"]) if set(setting(unit, "ProtectClock")) - {"no"} else allowed


def ask_the_clock(trace, *options):
    command = [tool("strace", "strace"), "-qq", "-o", trace, "-e", "trace=/adjtime", *options]
    return subprocess.run([*command, sys.executable, "-c", ASK_THRICE], capture_output=True, text=True, check=True)


@pytest.mark.parametrize("unit", DAEMONS)
def test_a_daemon_may_ask_whether_the_clock_is_synchronised_but_not_set_it(tmp_path, unit):
    assert ask_the_clock(tmp_path / "trace").stderr == ""
    made = set(re.findall(r"(?m)^\w+", (tmp_path / "trace").read_text()))
    assert made
    # Which call it is depends on the C library and the processor.
    assert made | {"adjtimex", "clock_adjtime", "clock_adjtime64"} <= allowed_calls(unit)
    assert setting(unit, "CapabilityBoundingSet") == [""]


def test_a_blocked_clock_call_is_warned_of_once(tmp_path):
    done = ask_the_clock(tmp_path / "trace", "-e", "inject=/adjtime:error=EPERM")
    assert done.stdout == "[False, False, False]\n"
    assert (done.stderr.count("adjtimex: Operation not permitted"), done.stderr.count("ProtectClock")) == (1, 1)


@pytest.mark.parametrize("unit", DAEMONS)
def test_a_daemon_that_exits_is_tried_again_slowly_and_for_ever_and_has_time_to_start(unit):
    assert (setting(unit, "Restart"), setting(unit, "RestartPreventExitStatus")) == (["always"], [])
    assert setting(unit, "StartLimitIntervalSec") == ["0"]
    assert 10 <= seconds(*setting(unit, "RestartSec")) <= 60
    assert seconds(*setting(unit, "TimeoutStartSec")) >= 300


@pytest.mark.parametrize(
    ("root", "words"),
    [
        ("/systemd/inaccessible/dir", r"hides \S+/my files from this daemon \(ProtectHome"),
        ("/tmp/systemd-private-5f-valleyfill.service-x/tmp", r"\(PrivateTmp\)"),
        ("/", "its permissions"),
    ],
)
def test_a_file_that_the_unit_hides_is_named_so(tmp_path, monkeypatch, root, words):
    covered = os.path.realpath(tmp_path) + r"/my\040files"
    (tmp_path / "mountinfo").write_text(
        f"20 1 8:2 / / ro - ext4 /dev/sda2 rw\n41 20 0:25 {root} {covered} ro - x y z\n"
    )
    (tmp_path / "link.csv").symlink_to("my files/prices.csv")
    monkeypatch.setattr(systemd, "_MOUNTS", tmp_path / "mountinfo")
    for name in ("my files/prices.csv", "link.csv"):
        with pytest.raises(InputError, match=words):
            read_input(tmp_path / name, 100)
    with pytest.raises(InputError, match="its permissions"):
        read_input(tmp_path / "my files too/prices.csv", 100)
