import csv
import json
from collections import Counter
from datetime import UTC

import pytest
from click.testing import CliRunner

from simulator.cli import cli
from simulator.street import write_street
from simulator.study import summary
from simulator.study.loading import Options, load
from tests.files import BERLIN, at, price_table
from tests.processes import report, run
from valleyfill.model.errors import InputError


def energy(path, by):
    sums = Counter()
    for row in csv.DictReader(path.read_text().splitlines()):
        sums[row[by]] += float(row["kwh"])
    return sums


def test_the_study_and_the_real_daemons_agree(tmp_path):
    write_street(tmp_path, homes=4, seed=1)
    demo = report("valleyfill-sim", "demo", "--case", tmp_path, "--headless", "--schedule", tmp_path / "demo.csv")
    (study,) = report("valleyfill-sim", "study", tmp_path, "--schedule", tmp_path / "study.csv")["policies"]
    assert (study["policy"], study["short"], study["over_cap_kw"]) == ("rolling", demo["short"], demo["over_cap_kw"])
    assert study["cost"] == pytest.approx(demo["cost"], rel=0.02)
    assert energy(tmp_path / "study.csv", "vehicle") == pytest.approx(
        energy(tmp_path / "demo.csv", "vehicle"), abs=0.05
    )


def test_the_same_seed_gives_the_same_output():
    arguments = ("valleyfill-sim", "study", "--policy", "adjusted", "--fleets", 3, "--seed")
    first, again, other = (report(*arguments, seed) for seed in (1, 1, 2))
    assert first == again != other
    assert first["policies"][0]["spread"]["cost"] > 0


def test_a_report_of_a_trip_list_loads_nothing_from_outside(tmp_path):
    trips = tmp_path / "<b>trips.csv"
    trips.write_text("vehicle,depart,arrive,km\n" + "".join(f"v{n},0{n}:30,1{n}:00,{20 * n}\n" for n in range(1, 9)))
    (tmp_path / "<b>cap.csv").write_text("time,kw\n2027-01-12T00:00Z,12\n")
    options = ("--compare", "--cap", tmp_path / "<b>cap.csv", "--report", tmp_path / "study.html", "--json")
    done = run("valleyfill-sim", "study", trips, *options)
    result = json.loads(done.stdout)
    page = (tmp_path / "study.html").read_text()
    body = page[page.index("<h1>") :]
    assert len(result["policies"]) == 8
    assert f"<h1>{result['answer']}</h1>" in body
    assert (body.count("Plotly.newPlot"), "&lt;b&gt;cap.csv" in body, "src=" in body) == (3, True, False)


def test_a_need_that_its_stay_cannot_hold_is_reported_and_counted(tmp_path):
    (tmp_path / "log.csv").write_text("arrive,depart,kwh,max_kw\n2027-01-11T08:00Z,2027-01-11T09:00Z,10,4\n")
    result = report("valleyfill-sim", "study", tmp_path / "log.csv")
    assert "log.csv, line 2: 10 kWh is more than the 4.0" in result["notes"][0]
    assert result["policies"][0]["unmet_kwh"] == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policy", "roling"], 'Did you mean "rolling"'),
        (["--compare", "--schedule", "out.csv"], "one run of one policy"),
        (["--cap", "absent.csv"], "absent.csv: cannot be read"),
        (["nowhere"], "nowhere: cannot be read"),
    ],
)
def test_mistakes(tmp_path, arguments, message):
    done = run("valleyfill-sim", "study", *arguments, cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_hourly_prices_do_not_hide_the_load_of_stays_on_the_half_hour(tmp_path):
    (tmp_path / "prices.csv").write_text("time,price\n2027-01-11T18:00Z,0.3\n2027-01-11T19:00Z,0.2\n")
    (tmp_path / "sessions.csv").write_text("arrive,depart,kwh,max_kw\n2027-01-11T18:30Z,2027-01-11T19:30Z,10,10\n")
    result = report("valleyfill-sim", "study", tmp_path, "--policy", "standard", "--schedule", tmp_path / "out.csv")
    assert result["policies"][0]["peak_kw"] == 10
    assert energy(tmp_path / "out.csv", "time") == {"2027-01-11T18:00+00:00": 5, "2027-01-11T19:00+00:00": 5}


@pytest.mark.parametrize(
    "arguments",
    [
        "study case --schedule case/sessions.csv",
        "study case/sessions.csv --report case/prices.csv",
        "study case --cap low.csv --schedule case/low.csv",
        "demo --headless --case case --schedule case/history.csv",
    ],
)
def test_no_output_overwrites_a_file_of_the_case(tmp_path, monkeypatch, arguments):
    write_street(tmp_path / "case", homes=1)
    (tmp_path / "case/low.csv").write_text("kw\n5\n")
    monkeypatch.chdir(tmp_path)
    before = (target := tmp_path / arguments.split()[-1]).read_text()
    done = CliRunner().invoke(cli, arguments.split())
    assert ("it is also an input" in str(done.exception), target.read_text()) == (True, before)


def test_a_log_that_borrows_the_offset_of_the_prices_says_so(tmp_path):
    (tmp_path / "prices.csv").write_text("time,price\n2027-01-11T18:00Z,0.3\n")
    (tmp_path / "sessions.csv").write_text("arrive,depart,kwh,max_kw\n2027-01-11 18:00,2027-01-11 19:00,1,4\n")
    assert "read in UTC, as the prices are" in load(tmp_path, Options(cap="5")).notes[0]
    assert load(tmp_path, Options(cap="5", zone=UTC)).notes == []


def test_many_short_cars_are_written_out():
    assert summary.table({"policies": [{"policy": "rolling", "short": 12_345}]})[1] == ["rolling", "12,345"]


def test_a_report_of_several_fleets_has_no_empty_plot(tmp_path):
    write_street(tmp_path, homes=1)
    options = ["--policy", "standard", "--fleets", "2", "--report", str(tmp_path / "study.html")]
    assert CliRunner().invoke(cli, ["study", str(tmp_path), *options]).exit_code == 0
    assert (tmp_path / "study.html").read_text().partition("<h1>")[2].count("Plotly.newPlot") == 1


NIGHT_TARIFF = 'price = 0.30\n[[band]]\nfrom = "0:00"\nuntil = "6:00"\nprice = 0.18\n'
MARCH_STAY = "arrive,depart,kwh,max_kw\n2024-03-12T18:00+01:00,2024-03-13T07:00+01:00,10,10\n"


def costs(folder, *options):
    done = CliRunner().invoke(
        cli, ["study", str(folder / "log.csv"), "--policy", "lowest-cost", "--policy", "standard", "--json", *options]
    )
    assert done.exit_code == 0, done.exception
    result = json.loads(done.stdout)
    return [policy["cost"] for policy in result["policies"]], " ".join(result["notes"])


@pytest.mark.parametrize(
    ("line", "options"), [("", []), ("", ["--timezone", "Europe/Berlin"]), ('timezone = "Europe/Berlin"\n', [])]
)
def test_a_study_takes_a_weekly_tariff(tmp_path, line, options):
    (tmp_path / "log.csv").write_text(MARCH_STAY)
    (tmp_path / "tariff.toml").write_text(line + NIGHT_TARIFF)
    assert costs(tmp_path, "--prices", str(tmp_path / "tariff.toml"), *options)[0] == pytest.approx([1.8, 3.0])


def test_a_weekly_tariff_is_not_laid_over_a_log_in_utc_unasked(tmp_path):
    (tmp_path / "sessions.csv").write_text(MARCH_STAY.replace("+01:00", "Z"))
    (tmp_path / "tariff.toml").write_text(NIGHT_TARIFF)
    with pytest.raises(InputError, match="Pass --timezone"):
        load(tmp_path, Options(prices=tmp_path / "tariff.toml"))


@pytest.mark.parametrize("days", [-1500, 0, 182])
def test_prices_of_other_dates_are_used_hour_by_local_hour(tmp_path, days):
    (tmp_path / "log.csv").write_text(MARCH_STAY)
    nights = {(at("0:00", days + day), at("6:00", days + day)): 0.18 for day in range(7)}
    (tmp_path / "prices.csv").write_text(price_table(nights, start_s=at("0:00", days)))
    assert load(tmp_path / "log.csv", Options(zone=BERLIN)).prices == [0.3] * 6 + [0.18] * 6 + [0.3]
    found, notes = costs(tmp_path)
    assert (found, "the nearest day of its kind" in notes) == (pytest.approx([1.8, 3.0]), True)


def test_a_few_prices_of_other_dates_are_refused(tmp_path):
    (tmp_path / "sessions.csv").write_text(MARCH_STAY)
    (tmp_path / "prices.csv").write_text(price_table({}, hours=3))
    with pytest.raises(InputError, match=r"prices run from Mon 11 Jan 2027.*the study from Tue 12 Mar 2024"):
        load(tmp_path, Options())


def test_a_study_takes_a_weekly_cap(tmp_path):
    (tmp_path / "sessions.csv").write_text(MARCH_STAY)
    (tmp_path / "cap.toml").write_text('kw = 9\n[[band]]\nfrom = "18:00"\nuntil = "19:00"\nkw = 2\n')
    assert load(tmp_path, Options(cap="cap.toml")).cap_w[3:5] == [2000, 9000]


def test_a_study_takes_named_columns_and_says_what_it_left_out(tmp_path):
    rows = "2027-01-11T18:00Z,2027-01-11T20:00Z,4000\n2027-01-11T19:00Z,,1000\n"
    for name in ("log.csv", "history.csv"):
        (tmp_path / name).write_text(f"a,b,c\n{rows}")
    (tmp_path / "cap.csv").write_text("x,y\n2027-01-11T18:00Z,9\n")
    roles = ("arrive=a", "depart=b", "wh=c", "cap.time=x", "cap.kw=y")
    _, notes = costs(tmp_path, *(f"--column={role}" for role in roles))
    assert notes.count("1 row is left out, of 2. In 1 row (line 3), depart is missing.") == 2
