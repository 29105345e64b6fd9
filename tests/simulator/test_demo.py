import csv
import json
import shutil
from collections import Counter
from datetime import datetime

import pytest

from simulator.demo import score
from simulator.demo.case import read_case
from simulator.street import write_street
from tests.processes import run


def play(folder, schedule):
    done = run("valleyfill-sim", "demo", "--case", folder, "--headless", "--schedule", schedule, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def check_schedule(folder, schedule, result):
    """The written schedule, judged on its own: within each stay, rate, need and the cap."""
    case = read_case(folder)
    by_vehicle = Counter()
    by_slot = Counter()
    sessions = {session.vehicle: session for session in case.sessions}
    for row in csv.DictReader(schedule.read_text().splitlines()):
        session = sessions[row["vehicle"]]
        start_s = datetime.fromisoformat(row["time"]).timestamp()
        kwh = float(row["kwh"])
        assert session.arrive_s <= start_s < session.depart_s
        assert kwh <= session.max_kw / 4 + 1e-6
        by_vehicle[session] += kwh
        by_slot[start_s] += max(kwh * 4, session.min_kw)
    assert all(kwh <= session.kwh + 1e-4 for session, kwh in by_vehicle.items())
    assert all(kw <= case.cap_kw(start_s, start_s + 900) + 1e-4 for start_s, kw in by_slot.items())
    assert by_vehicle.total() == pytest.approx(result["delivered_kwh"], abs=0.01)


def test_the_street_is_ready_under_its_cap_for_less():
    done = run("valleyfill-sim", "demo")
    assert done.returncode == 0
    assert "never passed" in done.stdout
    assert "20 of 20 cars were ready" in done.stdout
    ours, on_arrival = map(float, next(line for line in done.stdout.splitlines() if "Cost of" in line).split()[-2:])
    assert ours < 0.7 * on_arrival


def test_the_same_case_gives_the_same_schedule(tmp_path):
    write_street(tmp_path, homes=3, seed=4)
    results = [play(tmp_path, tmp_path / name) for name in ("one.csv", "two.csv")]
    assert (tmp_path / "one.csv").read_text() == (tmp_path / "two.csv").read_text()
    assert (results[0]["over_cap_kw"], results[0]["short"]) == (0, 0)
    check_schedule(tmp_path, tmp_path / "one.csv", results[0])


def test_a_real_workplace_day(tmp_path, real_data):
    folder = shutil.copytree(real_data / "cases" / "workplace", tmp_path / "case", copy_function=shutil.copyfile)
    header, *rows = (folder / "sessions.csv").read_text().splitlines()
    day = [row for row in rows if row.split(",")[1][:10] == rows[0].split(",")[1][:10]]
    (folder / "sessions.csv").write_text("\n".join([header, *day]))
    result = play(folder, tmp_path / "out.csv")
    assert (result["vehicles"], result["over_cap_kw"]) == (len(day), 0)
    assert result["unmet_percent"] <= 4  # a study, whose chargers lose no seconds, leaves 2
    check_schedule(folder, tmp_path / "out.csv", result)


def test_the_score_sees_one_second_over_the_cap(tmp_path):
    write_street(tmp_path, homes=2)
    case = read_case(tmp_path)
    at_s = max(session.arrive_s for session in case.sessions)
    result = score.summary(case, [[(at_s, 2000), (at_s + 61, 0)], [(at_s + 60, 2000), (at_s + 99, 0)]])
    assert (result["over_cap_kw"], result["short"], result["starts"]) == (1, 2, 2)


def test_a_folder_that_is_no_case_is_refused(tmp_path):
    done = run("valleyfill-sim", "demo", "--case", tmp_path)
    assert (done.returncode, "it has no sessions.csv" in done.stderr) == (2, True)
