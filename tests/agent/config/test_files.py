from datetime import time
from pathlib import Path

import pytest

from agent.config import read_config, typed_values
from agent.driver.schedule.file import read_schedule
from valleyfill.model.errors import InputError
from valleyfill.parsing.typed_times import clock_time, weekdays

SAMPLES = Path(__file__).parents[3] / "config"


def edited(tmp_path, name, old, new):
    """A sample with one edit, and the line of that edit."""
    text = (SAMPLES / name).read_text()
    (tmp_path / name).write_text(text.replace(old, new, 1))
    return tmp_path / name, text[: text.index(old)].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_amps =", "max_amp =", 'charger.max_amp is not a known key. Did you mean "max_amps"'),
        ("[battery]", "[batery]", 'Did you mean "battery"'),
        ("max_amps = 16", "max_amps = 3", 'charger.max_amps is "3", which is out of range. Give a number from 6 to 80'),
        ("max_amps = 16", "max_amps = nan", "out of range"),
        ("phases = 3", "phases = true", "Give 1, 2 or 3"),
        ('"Europe/Berlin"', '"Europe/Berln"', 'Did you mean "Europe/Berlin"'),
        ('"van-07"', '"van/#"', "Use 1 to 64 letters"),
        ('"heidelberg"', '"heidleberg"', 'Did you mean "heidelberg"'),
        ('"18 kWh/100km"', "18", "not a number with a unit"),
        ('"rtu:///dev/ttyUSB0"', '"/dev/ttyUSB0"', "names neither a host nor a serial port"),
        ('"rtu:///dev/ttyUSB0"', '"rtu:///dev/ttyUSB0?party=N"', "the options are unit, baud, parity"),
        ('"mqtt://127.0.0.1:1883"', '"mqtt://me:secret@host"', "broker.url is not a broker's address"),
        ('fleet = "depot"', "fleet = depot", "not valid TOML"),
        ("volts = 230", "min_amps = 8", r"charger.min_amps is in the wrong place.* agent.toml, under \[battery\]"),
        ("volts = 230", 'stops_at = "80%"', r"It belongs in agent.toml, under \[battery\]"),
        ("# min_amps = 6", "phases = 1", r"It belongs in agent.toml, under \[charger\]"),
        ("# min_amps = 6", 'limit = "80%"', "in schedule.toml, above the first .* own limit is stops_at"),
        ('# mounted = "charger"', "learn = true", "It belongs in schedule.toml, above the first"),
        ('# mounted = "charger"', 'preheat = "30 min"', "It belongs in schedule.toml, above the first"),
        ("volts = 230", 'caution = "safe"', "It belongs in schedule.toml, above the first"),
        ('# stops_at = "80%"', "stops_at = 80%", 'Write stops_at = "80%"'),
        ('"mqtt://127.0.0.1:1883"', "mqtt://me:secret@host", "url is neither a plain number nor in quotes"),
        ("phases = 3", "max_amps = 10", "a key comes once"),
    ],
)
def test_a_wrong_config_names_its_line(tmp_path, old, new, message):
    path, line = edited(tmp_path, "agent.toml", old, new)
    with pytest.raises(InputError, match=f"agent.toml, line {line}: .*{message}") as caught:
        read_config(path)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('leave = "06:00"', 'leave = "25:00"', 'trip.leave is "25:00". Write a time of day'),
        ('"68 km"', '"68"', "not a number with a unit"),
        ('"68 km"', '"1,200 km"', "can be read in two ways"),
        ('"Mon-Fri"', '"Mon-Fry"', "trip.days"),
        ("learn = true", "learn = True", "Write learn = true, in small letters"),
        ("learn = true", "min_amps = 8", r"It belongs in agent.toml, under \[battery\]"),
        ('# name = "Work"', 'stops_at = "80%"', r"It belongs in agent.toml, under \[battery\]"),
        ('# name = "Work"', 'limit = "80%"', r"It belongs in schedule.toml, above the first \[\[trip"),
        ('"20%"', "0.2", "could be a percentage or a fraction"),
        ('charge_to = "100%"', 'chargeto = "100%"', 'Did you mean "charge_to"'),
        ('[[trip]]\ndate = 2027-01-09\nleave = "06', '[[trip]]\ndate = 2027-01-08\nleave = "09', "overlaps .* line 12"),
    ],
)
def test_a_wrong_schedule_names_its_line(tmp_path, old, new, message):
    path, line = edited(tmp_path, "schedule.toml", old, new)
    with pytest.raises(InputError, match=f"schedule.toml, line {line}: .*{message}"):
        read_schedule(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_schedule_saved_on_windows(tmp_path, encoding):
    text = "# Jürgen\n" + (SAMPLES / "schedule.toml").read_text()
    (tmp_path / "schedule.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_schedule(tmp_path / "schedule.toml") == read_schedule(SAMPLES / "schedule.toml")


def test_a_schedule_pasted_from_a_web_page(tmp_path):
    path, _ = edited(tmp_path, "schedule.toml", 'leave = "07:30"', "leave\u00a0= \u201c07:30\u201d")
    assert read_schedule(path) == read_schedule(SAMPLES / "schedule.toml")


def test_an_emptied_file_does_not_replace_the_trips_in_use(tmp_path):
    (tmp_path / "schedule.toml").touch()
    with pytest.raises(InputError, match="it is empty"):
        read_schedule(tmp_path / "schedule.toml", in_use=read_schedule(SAMPLES / "schedule.toml"))


@pytest.mark.parametrize(
    ("parse", "spellings", "value"),
    [
        (clock_time, ["19:30", "7:30 pm", "7.30PM", time(19, 30)], time(19, 30)),
        (clock_time, ["0:00", "12 am"], time(0)),
        (weekdays, ["Fri-Mon", "fri, sat, sun, mon", ["Friday to Sunday", "Mon"]], {4, 5, 6, 0}),
        (typed_values.share, ["80%", 80, "80,0 %"], 0.8),
        (typed_values.distance_km, ["16.09344 km", "10 mi", "10,0miles"], pytest.approx(16.09344)),
        (
            typed_values.kwh_per_km,
            ["20 kWh/100km", "200 Wh/km", "5 km/kWh", "0.32187 kWh/mi"],
            pytest.approx(0.2, abs=1e-5),
        ),
    ],
)
def test_spellings(parse, spellings, value):
    assert [parse(spelling) for spelling in spellings] == [value] * len(spellings)
