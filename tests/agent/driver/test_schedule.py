"""What a schedule may say, and the commands that write it."""

import json
from datetime import date, time, timedelta
from pathlib import Path

import pytest
from click.testing import CliRunner

from agent.cli import cli
from agent.config import read_config
from agent.driver.schedule.file import ScheduleText, read_schedule
from tests.agent.planning.test_plans import plan
from tests.files import BERLIN, at, iso, price_table, write_agent
from valleyfill.model.errors import InputError
from valleyfill.model.trips import journeys

COMMUTE = "[[trip]]\ndays = Mon-Fri\nleave = 7.30\nback = 5:45 pm\ndistance = 50,0 km  # by the river\n"
AWAY = '[[trip]]\ndate = 2027-01-12\nleave = 9:00\nback = "Thu 7:00"\ndistance = "100 mi"\n'
SAMPLE = (Path(__file__).parents[3] / "config" / "schedule.toml").read_text()


def week(text):
    found = journeys(ScheduleText.of(text, "schedule.toml").schedule(), BERLIN, at("00:00"), at("23:59", 6))
    return [(journey.leave_s, journey.back_s) for journey in found]


def commutes(*days):
    return [(at("07:30", day), at("17:45", day)) for day in days]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        pytest.param(COMMUTE, commutes(0, 1, 2, 3, 4), id="no quotes"),
        pytest.param('holidays = [2027-01-11, "2027-01-13 to 2027-01-14"]\n' + COMMUTE, commutes(1, 4), id="holidays"),
        pytest.param(COMMUTE + "skip = 2027-01-15", commutes(0, 1, 2, 3), id="skipped"),
        pytest.param(
            COMMUTE + AWAY + "replaces_usual = true",
            [*commutes(0), (at("09:00", 1), at("07:00", 3)), *commutes(3, 4)],
            id="days away in place of the usual",
        ),
        pytest.param(
            '[[trip]]\ndays = "Sun"\nleave = 22:00\nback = 6:00\ncharge_to = 80%',
            [(at("22:00", -1), at("06:00")), (at("22:00", 6), at("06:00", 7))],
            id="a night shift across the week's end",
        ),
    ],
)
def test_trips(text, expected):
    assert week(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COMMUTE.replace("5:45 pm", "5:45"), 'line 4: .*could be "17:45", or "05:45" on the next day'),
        (COMMUTE.replace("7.30", "7.3"), "line 3: trip.leave"),
        (COMMUTE.replace("5:45 pm", "Sun 20:00"), "line 4: .*leaves on several"),
        (AWAY.replace("Thu 7:00", "2027-01-11 20:00"), "line 4: .*not within 28 days after"),
        (COMMUTE.replace("Mon-Fri", "Wed") + AWAY, "line 1: on 2027-01-13 .* line 6.*replaces_usual"),
        (COMMUTE + COMMUTE.replace("Mon-Fri", "Sat").replace("5:45 pm", "Mon 9:00"), "line 1: on Monday .* line 6"),
        ('holidays = "2027-02-01 to 2027-01-01"', "line 1: .*ends before it starts"),
    ],
)
def test_what_is_unclear_gets_its_line(text, message):
    with pytest.raises(InputError, match=message):
        week(text)


def test_a_stop_with_no_charger_is_charged_for_before():
    leg = "[[trip]]\ndate = 2027-01-11\nleave = {}:00\nback = {}:00\ndistance = 50 km\n"
    text = leg.format(8, 9) + "no_charger_after = true\n" + leg.format(17, 18)
    result = plan(text, price_table({(at("10:00"), at("16:00")): 0.01}), at("00:00"), 20)
    assert (result["cost"], result["slots"][-1]["end"]) == (6, iso(at("02:00")))


def command(*arguments, **options):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False, **options)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("cp1252", "\r\n")])
def test_trip_commands_keep_the_comments(tmp_path, encoding, end):
    config = write_agent(tmp_path, "")
    path = tmp_path / "schedule.toml"
    path.write_bytes(f"# Jürgen\n{SAMPLE}".replace("\n", end).encode(encoding))
    day = date.today() + timedelta(400)  # noqa: DTZ011
    name = 'Oma "x"\\ = 1'
    new = ("--date", day, "--leave", "6", "--charge-to", "90", "--name", name, "--replaces-usual")
    before = path.read_bytes()
    with pytest.raises(InputError, match=r'^--leave: it is "6"'):
        command("trip", "add", "--config", config, *new)
    assert path.read_bytes() == before
    command("trip", "add", "--config", config, *new, "--leave", "6 am")
    assert (read_schedule(path).trips[2].name, read_schedule(path).trips[2].leave) == (name, time(6))
    command("trip", "skip", f"{day} to {day + timedelta(2)}", "--config", config)
    command("trip", "skip", "--trip", 1, "--config", config)
    command("trip", "remove", 2, "--config", config)
    schedule = read_schedule(path)
    assert (len(schedule.holidays), len(schedule.trips[0].skip), schedule.trips[1].skip >= {day}) == (3, 1, True)
    assert [t["name"] for t in json.loads(command("trip", "--config", config, "--json").stdout)["trips"]][1] == name
    after = path.read_bytes().decode(encoding)
    assert all(line + end in after for line in ["# Jürgen", *(x for x in SAMPLE.split("\n") if x.startswith("#"))])
    assert "# there and back" in after


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("add --leave 25:00", '^--leave: it is "25:00"'),
        ("add --leave 9:00 --days Mnday --distance 4km", '^--days: it is "Mnday"'),
        ("add --leave 9:00 --days Sat --distance 4", '^--distance: it is "4"'),
        ("add --leave 9:00 --days Sat --charge-to 101", '^--charge-to: it is "101"'),
        ("add --leave 9:00 --days Sat --charge-to 90 --back 5:00", '^--back: it is "5:00", which could be'),
        ("add --leave 9:00 --date someday --charge-to 90", '^--date: "someday" is not a day'),
        ("add --leave 9:00 --charge-to 90", '^--date: .*--days "Mon-Fri" or --date 2027'),
        ("add --leave 9:00 --days Sat", '^--distance: it is missing.*--charge-to "80%"'),
        ("add --leave 9:00 --days Sat --charge-to 90 --replaces-usual", "^--replaces-usual: "),
        ("add --leave 9:00 --days Sat --charge-to 90 --no-charger-after", "^--no-charger-after: "),
        ("add --leave 9:00 --days Sat --charge-to 90 --name \u201cOma\u201d", "^--name: "),
        ("add --leave 9:00 --days Sat --charge-to 90 --name \udcfc", "^--name: "),
        ("add --leave 9:00 --days Mon --charge-to 90", r"--leave 9:00: on Monday .* at \S+schedule.toml, line 2\."),
        ("skip --trip 9", '^--trip: no trip has the number or name "9"'),
        ("remove 2", r"schedule.toml, line 12: on 2199-01-07 .* at \S+schedule.toml, line 2\."),
    ],
)
def test_an_error_names_the_option_or_else_a_line_that_the_file_has(tmp_path, typed, message):
    weekly = '# Work\n[[trip]]\ndays = "Mon"\nleave = "07:30"\nback = "17:00"\ncharge_to = 80\n'
    dated = '[[trip]]\ndate = 2199-01-07\nleave = "{}"\ncharge_to = 80\n'
    before = weekly + dated.format("05:00") + "replaces_usual = true\n" + dated.format("12:00")
    config = write_agent(tmp_path, before)
    with pytest.raises(InputError, match=message):
        command("trip", *typed.split(), "--config", config)
    assert (tmp_path / "schedule.toml").read_text() == before


def test_a_fault_that_is_in_the_file_is_not_blamed_on_an_option(tmp_path):
    config = write_agent(tmp_path, '[[trip]]\ndays = "Mon"\nleave = "25:00"\ncharge_to = 80\n')
    with pytest.raises(InputError, match=r"^\S+schedule.toml, line 3: trip.leave"):
        command("trip", "add", "--days", "Sat", "--leave", "9:00", "--charge-to", 90, "--config", config)


def test_init_says_which_options_it_has_no_use_for(tmp_path):
    flags = "--vehicle van --timezone UTC --capacity-kwh 60 --model alfen --max-amps 16 --phases 1 --days none"
    assert "--leave" in command("init", "--config", tmp_path / "agent.toml", *flags.split(), "--leave", "8:00").stderr


def test_init_asks_again_after_a_wrong_answer_and_never_overwrites(tmp_path):
    answers = ["van", "", "Europe/Berln", "Europe/Berlin", "", "58,5", "", "heidelberg", "", "16", "3", *[""] * 5]
    done = command("init", "--config", tmp_path / "agent.toml", input="\n".join(answers) + "\n")
    assert 'Did you mean "Europe/Berlin"' in done.stderr
    config = read_config(tmp_path / "agent.toml")
    assert (config.settings.battery.capacity_kwh, config.settings.w_per_amp) == (58.5, 690)
    assert read_schedule(config.schedule_path).trips[0].leave == time(7, 30)
    with pytest.raises(InputError, match="exists already"):
        command("init", "--config", tmp_path / "agent.toml", "--vehicle", "other")


def test_init_guesses_no_rating(tmp_path):
    flags = ("--vehicle", "van", "--timezone", "UTC", "--capacity-kwh", 60, "--model", "heidelberg")
    with pytest.raises(InputError, match="--max-amps: it is missing"):
        command("init", "--config", tmp_path / "agent.toml", *flags)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"page": {"listen": "0.0.0.0:8081"}}, "beyond loopback, with no token"),
        ({"hybrid": {"tank": "11 gal"}}, "US or in UK gallons"),
        ({"notify": {"url": "secret"}}, "notify.url is not a URL"),
    ],
)
def test_optional_sections_are_checked(tmp_path, section, message):
    with pytest.raises(InputError, match=message):
        read_config(write_agent(tmp_path, "", **section))


def test_fuel_in_gallons(tmp_path):
    hybrid = {"tank": "10 US gallons", "consumption": "47.04 mpg US", "fuel_price": "4.546/UK gal"}
    fuel = read_config(write_agent(tmp_path, "", hybrid=hybrid)).settings.battery.fuel
    assert (fuel.tank_l, fuel.l_per_km, fuel.price_per_l) == pytest.approx((37.85, 0.05, 1), rel=1e-3)
