"""A short run, and what longer ones have found."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests.samples import FleetCore
from valleyfill.model.errors import FormatError, InputError
from valleyfill.parsing.text import zone_called
from valleyfill.parsing.toml_table import TomlTable
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Grant


def test_no_parser_crashes_or_runs_away():
    command = [sys.executable, "-m", "tests.fuzz", "--rounds", "40"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " 0 taken" not in done.stdout


def test_a_grant_cannot_set_the_clock_beyond_the_calendar():
    with pytest.raises(FormatError, match="time"):
        codec.unpack(codec.pack(replace(FleetCore().ask("van"), time_s=1.8e12)), Grant)


def test_a_zone_of_many_dots_is_no_zone():
    with pytest.raises(InputError):
        zone_called("a." * 5000 + "a/b", lambda fix: InputError("zone", "unknown", fix))


def test_a_key_of_many_dots_is_refused_before_it_is_parsed():
    with pytest.raises(InputError, match="line 2: it has over 64 dots"):
        TomlTable.parse(b"\n" + b"a." * 5000 + b"a = 1", "schedule.toml", ())
