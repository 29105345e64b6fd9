"""Cases with circuits.csv and stations.csv."""

import json
import math

import pytest
from click.testing import CliRunner

from simulator.cli import cli
from simulator.line_currents import peak_amps
from simulator.study.loading import Options, load
from simulator.study.policies import IGNORE_THE_CAP
from tests.processes import report
from valleyfill.model.errors import InputError

FILES = {
    "circuits.csv": "circuit,parent,amps\nmain,,40\nyard,main,20\n",
    "stations.csv": "station,circuit,lines,volts\n"
    "ab,main,L1-L2,200\nca,main,L3-L1,200\nturned,yard,L2L3L1,230\nlost,yard,unknown,230\n",
    "prices.csv": "time,price\n"
    + "".join(f"2027-01-11T{hour:02}:00Z,{0.1 if hour in (3, 4) else 0.3}\n" for hour in range(24)),
}


def write_case(folder, *stays, hours=5, **changed):
    """Each stay is a vehicle, its station, and its kWh, most kW and least kW."""
    rows = "".join(f"2027-01-11T00:00Z,2027-01-11T{hours:02}:00Z,{stay}\n" for stay in stays or ["v,ab,5,6,1.2"])
    files = FILES | {"sessions.csv": f"arrive,depart,vehicle,station,kwh,max_kw,min_kw\n{rows}"}
    for name, content in (files | {f"{name}.csv": content for name, content in changed.items()}).items():
        if content:
            (folder / name).write_text(content)
    return folder


def study(*arguments):
    done = CliRunner().invoke(cli, ["study", *map(str, arguments), "--json"], catch_exceptions=False)
    result = json.loads(done.stdout)
    return result["answer"], {row["policy"]: row for row in result["policies"]}


@pytest.mark.parametrize(
    ("stays", "main_amps", "yard_amps"),
    [
        pytest.param(["v,ab,1,6,0", "w,ca,1,4,0"], math.sqrt(900 + 400 + 600), 0, id="two pairs meet on one line"),
        pytest.param(["v,turned,1,6.9,4.14"], 10, 10, id="three phases share the power"),
        pytest.param(["v,turned,1,2.3,1.38", "w,ab,1,6,0"], 40, 10, id="a one-phase car is on its charger's first"),
        pytest.param(["v,turned,1,2.3,1.38", "w,ca,1,6,0"], 30, 10, id="and on no other line"),
        pytest.param(["v,lost,1,2.3,0", "w,ca,1,6,0"], 40, 10, id="an unknown line may be any"),
    ],
)
def test_the_true_current_of_the_fullest_line(tmp_path, stays, main_amps, yard_amps):
    scenario = load(write_case(tmp_path, *stays), Options())
    steps = [(0, session, session.max_kw * 1000) for session in scenario.sessions]
    assert peak_amps(scenario.site, steps) == pytest.approx({"main": main_amps, "yard": yard_amps})


CROWD = ("v,ab,12,6.4,1.2", "w,ca,12,6.4,1.2", "x,turned,9,7.36,1.38", "y,turned,9,11,4.14")


def test_each_policy_that_keeps_the_cap_keeps_the_lines(tmp_path):
    answer, rows = study(write_case(tmp_path, *CROWD), "--compare")
    assert answer.startswith("With rolling, every line holds and 4 of 4 cars are ready")
    assert {name for name, row in rows.items() if row["over_line_amps"] > 1e-3} == set(IGNORE_THE_CAP)
    assert rows["foresight"]["cost"] <= rows["rolling"]["cost"] < 1.1 * rows["foresight"]["cost"]
    assert rows["rolling"]["cost"] < rows["least-laxity"]["cost"]


def test_a_car_with_a_battery_is_counted_at_the_station_that_it_comes_back_to(tmp_path):
    stays = ["00:00Z,2027-01-11T01:00Z,v,ab", "02:00Z,2027-01-11T04:00Z,v,lost", "02:00Z,2027-01-11T04:00Z,w,turned"]
    sessions = "arrive,depart,vehicle,station,kwh,max_kw\n" + "".join(f"2027-01-11T{stay},25,6\n" for stay in stays)
    write_case(tmp_path, sessions=sessions, cars="vehicle,capacity_kwh\nv,30\nw,30\n")
    _, rows = study(tmp_path, "--batteries", "--compare")
    assert [name for name, row in rows.items() if row["over_line_amps"] > 1e-3] == ["standard"]
    assert rows["rolling"]["energy_kwh"] >= 2 * 4.6


def test_the_smallest_main_fuse_is_that_of_the_fullest_line(tmp_path):
    write_case(tmp_path, "v,turned,11.5,3.68,1.38")
    answer, rows = study(tmp_path, "--find-cap", "--policy", "foresight", "--policy", "standard")
    assert rows["foresight"]["smallest_cap_kw"] == pytest.approx(2.3, rel=0.03)
    assert rows["foresight"]["smallest_fuse_amps"] == pytest.approx(10, rel=0.03)
    assert rows["standard"]["smallest_fuse_amps"] == 16
    assert " A on each line serves" in answer


def test_the_real_daemons_keep_the_lines_by_the_chargers_meters(tmp_path):
    history = "arrive,depart,kwh,station\n2027-01-04T00:00Z,2027-01-04T01:00Z,1,removed\n"
    stays = ("x,turned,1.5,3.68,1.38", "y,turned,4,11,4.14")
    write_case(tmp_path, *stays, hours=1, cap="time,kw\n2027-01-11T00:00Z,99\n", history=history)
    result = report("valleyfill-sim", "demo", "--case", tmp_path, "--headless")
    assert (result["over_line_amps"], result["short"]) == (0, 0)
    assert result["on_arrival"]["over_line_amps"] == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("circuits", "", "it has stations.csv, but no circuits.csv"),
        ("stations", "", "it has circuits.csv, but no stations.csv"),
        ("circuits", "circuit,amps\nmain,40\n", "circuits.csv: it has no columns called parent"),
        ("circuits", "circuit,parent,amps\nmain,,40\nyard,mian,20\n", 'line 3: the parent "mian" .* mean "main"'),
        ("circuits", "circuit,parent,amps\nx,yard,9\nmain,yard,40\nyard,main,20\n", "line 3: .* lead back"),
        ("circuits", "circuit,parent,amps\nmain,,40\nmain,,20\n", 'line 3: "main" is listed twice'),
        ("circuits", "circuit,parent,amps\nmain,,0\n", "line 2: amps is 0"),
        ("circuits", "circuit,parent,amps\nmain,,40\nyard,,\n", 'line 3: amps is ""'),
        ("circuits", "circuit,parent,amps\nmain,,n/a\nyard,main,20\n", 'line 2: amps is "n/a"'),
        ("stations", "station,circuit,lines,volts\nab,shed,L1,230\n", 'line 2: the circuit "shed" is not in'),
        ("stations", "station,circuit,lines,volts\nab,main,L1-L1,230\n", 'line 2: lines is "L1-L1"'),
        ("stations", "station,circuit,lines,volts\nabc,main,L1,230\n", 'sessions.csv, line 2: the station "ab"'),
        ("sessions", "arrive,depart,kwh\n2027-01-11T00:00Z,2027-01-11T01:00Z,1\n", "line 2: it names no station"),
    ],
)
def test_bad_wiring_is_refused_with_its_place(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        load(write_case(tmp_path, **{name: content}), Options())


def test_a_spreadsheets_tables_are_read_and_an_unknown_limit_is_named(tmp_path):
    circuits = "Our site\nCircuit;Parent;Amps (A);kW\nmain;-;62,5;30\nyard;main;20 A;\n"
    scenario = load(write_case(tmp_path, circuits=circuits), Options())
    assert [(each.parent, each.amps) for each in scenario.site.circuits.values()] == [("", 62.5), ("main", 20)]
    assert any('circuits.csv: It does not read "kW"' in note for note in scenario.notes)
