import csv
import json
import random
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.files import BERLIN, at
from tests.fuzz import mutate
from tests.valleyfill.parsing.prices.test_layouts import workbook
from valleyfill.model.errors import InputError
from valleyfill.model.sessions import ChargingSession
from valleyfill.parsing.columns.roles import typed_columns
from valleyfill.parsing.logs.driving_days import is_driving, read_days
from valleyfill.parsing.logs.sessions import ROLES, read_log


@pytest.mark.parametrize(
    "text",
    [
        "vehicle,arrive,depart,kwh,max_kw\nvan,2027-01-13T18:00+01:00,2027-01-14T07:30+01:00,12.5,11",
        "Energy (Wh);Car;End;Start;Power (W)\n12500;van;14.01.2027 07:30;13.01.2027 18:00;11000",
        "id\tarrival\tdeparture\tdelivered_energy [kWh]\tmax kW\nvan\t1/13/2027 6:00 PM\t1/14/2027 7:30 AM\t12,5\t11",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_same_session_however_it_is_logged(text, encoding):
    assert not is_driving(text.encode(encoding), "log")
    assert read_log(text.encode(encoding), "log", BERLIN).sessions == [
        ChargingSession("van", at("18:00", 2), at("7:30", 3), 12.5, 11)
    ]


def test_dates_that_could_be_either_way_are_not_guessed():
    data = b"arrive,depart,kwh\n11/01/2027 18:00,12/01/2027 07:30,5"
    with pytest.raises(InputError, match=r"line 2: .* day or the month first"):
        read_log(data, "log", BERLIN)
    assert read_log(data, "log", BERLIN, "day-first").sessions[0].arrive_s == at("18:00")


def test_a_trips_distance_is_spread_over_its_hours():
    data = b"vehicle;Distance (km);start;end\na;48,28032;23:30;1:00\nA;1,609344;8:10;8:10\n"
    ((name, day),) = read_days(data, "trips", "", [])
    assert is_driving(data, "trips")
    assert (name, {hour: miles for hour, miles in enumerate(day) if miles}) == (
        "a",
        pytest.approx({23: 10, 0: 20, 8: 1}),
    )


def test_a_trip_that_ends_before_it_starts_is_reported():
    read_days(b"vehicle,depart,arrive,miles\na,09:00,08:00,5\n", "trips", "", warnings := [])
    assert warnings[0].startswith("trips, line 2: the trip ends before it starts")
    with pytest.raises(InputError, match="line 2: the trip ends before it starts"):
        read_days(b"vehicle,depart,arrive,miles\na,2027-01-11 09:00,2027-01-11 08:00,5\n", "trips", "", [])


def test_the_public_logs_as_they_are(real_data):
    sessions = read_log((real_data / "data/sessions/acn_jpl_2019.csv").read_bytes(), "acn", None).sessions
    assert (len(sessions), sum(p.kwh for p in sessions) / len(sessions)) == (11_830, pytest.approx(14.52, abs=0.005))
    days = dict(read_days((real_data / "data/driving/nhts_trips.csv").read_bytes(), "nhts", "", []))
    hourly = list(csv.reader((real_data / "data/driving/nhts_hourly.csv").read_text().splitlines()))[1:]
    assert len(days) == len(hourly)
    assert max(abs(a - float(b)) for row in hourly for a, b in zip(days[row[0]], row[2:], strict=True)) < 0.005


def test_watt_hours_with_a_dot_among_semicolons_are_not_guessed():
    with pytest.raises(InputError, match="can be read in two ways"):
        read_log(b"arrive;depart;Wh\n13.01.2027 18:00;14.01.2027 07:30;21.500", "log", BERLIN)


def test_a_session_that_ends_before_it_starts_is_refused():
    with pytest.raises(InputError, match=r"h\.csv, line 2: the car departs before it arrives"):
        read_log(b"arrive,depart,kwh,max_kw\n2027-01-11 09:00,2027-01-11 08:00,5,7\n", "h.csv", BERLIN)


ARRIVE = "2027-01-13 18:00"
DEPART = "2027-01-14 07:30"
STAY = (at("18:00", 2), at("7:30", 3), 12.5)
LOGS = {
    "plugged in": f"Plugged in,Unplugged,kWh\n{ARRIVE},{DEPART},12.5",
    "connect time": f"Connect time,Disconnect time,Energy [kWh]\n{ARRIVE},{DEPART},12.5",
    "French": f"Date de début;Date de fin;Énergie (Wh);Prix/kWh\n{ARRIVE};{DEPART};12 500;0,3",
    "Dutch, with a meter": f"Aangemaakt;Beëindigd;Beginwaarde meter (kWh);Energie (kWh)\n{ARRIVE};{DEPART};45100;12,5",
    "Finnish": f"Luotu;Päättynyt;Energia (kWh);CO₂/kWh\n{ARRIVE};{DEPART};12,5;80",
    "a date beside each time": "Start Date,Start Time,End Date,End Time,kWh\n13/01/2027,18:00,14/01/2027,07:30,12.5",
    "midnights beside times": (
        "Start Date,Start Time,End Date,End Time,kWh\n2027-01-13T00:00:00,18:00,2027-01-14T00:00:00,07:30,12.5"
    ),
    "one date for both times": "Datum;Beginn;Ende;Lademenge kWh\n13.01.2027;18:00;07:30;12,5",
    "the stay, not the charge": (
        f"Charge start,Charge end,Plug in,Plug out,kWh\n2027-01-13 22:00,2027-01-14 01:00,{ARRIVE},{DEPART},12.5"
    ),
    "a duration": f"Start,Charging duration,Total duration (hh:mm:ss),Energy\n{ARRIVE},2:00:00,13:30:00,12.5 kWh",
    "a total that has times": f"vehicle,arrive,depart,kwh\nvan,{ARRIVE},{DEPART},12.5\nTotal,{ARRIVE},{DEPART},12.5",
    "a duration in minutes": f"Start,Duration (min),kWh\n{ARRIVE},810,12.5",
    "two readings of a meter": f"startTimestamp,stopTimestamp,meterStart,meterStop\n{ARRIVE},{DEPART},45000,57500",
    "no unit, and too high for kWh": f"start,end,energy\n{ARRIVE},{DEPART},12500",
    "what was delivered": (
        f"start,end,Requested (kWh),Battery capacity (kWh),Delivered (kWh)\n{ARRIVE},{DEPART},20,60,12.5"
    ),
    "a column of zones": "Start,Start Time Zone,End,End Time Zone,kWh\n2027-01-13 09:00,PST,2027-01-13 22:30,PST,12.5",
    "UTC in the headings": "UTCTransactionStart,UTCTransactionStop,kWh\n2027-01-13 17:00,2027-01-14 06:30,12.5",
    "JavaScript's dates": (
        "start;end;kWh\n"
        "Wed Jan 13 2027 18:00:00 GMT+0100 (Central European Standard Time);"
        "Thu Jan 14 2027 07:30:00 GMT+0100 (CET);12.5"
    ),
    "a spreadsheet's day numbers": "arrive,depart,kwh\n46400.75,46401.3125,12.5",
    "milliseconds, and a long id": f"id,start,end,kwh\n1799999999,{STAY[0]:.0f}123,{STAY[1]:.0f}456,12.5",
    "titles, units and a total": (
        f"Report;from 01.01.2027\n\nStart;Ende;Energie\n;;Wh\n{ARRIVE};{DEPART};12500\nSumme;;12500"
    ),
    "cells under no heading": f"arrive,depart,kwh,,\n{ARRIVE},{DEPART},12.5,,a small car",
    "JSON in a wrapper, with readings within": json.dumps(
        {
            "pages": 1,
            "data": [
                {"start": ARRIVE, "end": DEPART, "energy": {"kwh": 12.5}, "readings": [{"time": ARRIVE, "kwh": 1}] * 20}
            ],
        }
    ),
    "a workbook": workbook(
        [["About this export"]],
        [["Day", "Arrival", "Stay", "Energy (Wh)"], [date(2027, 1, 13), time(18), timedelta(hours=13.5), 12500]],
    ),
}


def read(content, zone=BERLIN, columns=()):
    data = content.encode() if isinstance(content, str) else content
    return read_log(data, "log", zone, named=typed_columns(columns, ROLES))


@pytest.mark.parametrize("name", LOGS)
def test_one_stay_in_many_layouts(name):
    log = read(LOGS[name])
    assert [(session.arrive_s, session.depart_s, session.kwh) for session in log.sessions] == [STAY]
    assert "left out" not in " ".join(log.notes)


def test_two_times_under_unknown_words_are_told_by_their_order():
    rows = "".join(f"2027-01-13 2{n}:00,2027-01-13 18:00,5\n" for n in range(3))
    log = read(f"amaiera,hasiera,kWh\n{rows}")
    assert [session.depart_s - session.arrive_s for session in log.sessions] == [7200, 10800, 14400]
    assert log.notes == ['log: It takes depart from "amaiera", arrive from "hasiera".']


def test_unusable_rows_are_left_out_counted_and_explained():
    rows = [
        f"{ARRIVE},{DEPART},12.5",
        f"{ARRIVE},NA,8",
        f"{ARRIVE},,8",
        f"{ARRIVE},{ARRIVE},0",
        f"{ARRIVE},{DEPART},-3",
    ]
    log = read("\n".join(["arrive,depart,kwh", *rows, f"{ARRIVE},{DEPART},0", "Total,,17.5"]))
    assert [session.kwh for session in log.sessions] == [12.5, 0]
    assert log.notes == [
        "log: 4 rows are left out, of 6. In 2 rows (line 3, 4), depart is missing. "
        "In 1 row (line 5), the car departs as it arrives. In 1 row (line 6), kwh is negative."
    ]


def test_a_duration_says_on_which_day_a_time_of_day_ends_the_stay():
    (session,) = read("Date,Start,End,Duration,kWh\n2027-01-12,18:00,07:30,37:30,5").sessions
    assert (session.arrive_s, session.depart_s) == (at("18:00", 1), at("7:30", 3))


def test_a_stay_in_the_repeated_hour():
    log = read("arrive,depart,kwh\n2026-10-25 02:39,2026-10-25 02:10,1")
    first_s = datetime.fromisoformat("2026-10-25T00:39Z").timestamp()
    assert (log.sessions[0].arrive_s, log.sessions[0].depart_s) == (first_s, first_s + 31 * 60)
    assert "taken as the first" in log.notes[0]


def test_the_vehicle_wins_over_an_id_and_the_peak_over_the_mean():
    log = read(f"id,User,vehicle,start,end,kwh,Avg power (kW),Pmax (W)\n1,ann,van,{ARRIVE},{DEPART},12.5,1,11000")
    assert log.sessions == [ChargingSession("van", *STAY, 11)]
    assert 'It does not read "Avg power (kW)", "id", "User".' in log.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"a,b,c\n{ARRIVE},{DEPART},12.5", '3 things open.*--column arrive=HEADING with one of: "a", "b".*kwh=.*"c"'),
        (f"start,end,Added (kWh),Used (kWh)\n{ARRIVE},{DEPART},12,13", '2 columns may give kwh.*"Added'),
        (f"start,end,energy\n{ARRIVE},{DEPART},600", "in what unit.*wh="),
        (f"start,duration,kwh\n{ARRIVE},90,5", "in what unit.*minutes="),
        (f"Date,Duration (min),kwh\n{ARRIVE},90,5", "a start or an end"),
        (f"start,Invoiced,kwh\n{ARRIVE},{DEPART},5", "no column gives the time to depart"),
        ("start,end,kwh\n2027-01-13,2027-01-14,5", "no time of day"),
        (f"arrive,depart,kwh\n{ARRIVE},{DEPART},12\n{ARRIVE},{DEPART},12,5", "line 3: .*more cells"),
        ("start,end,kwh\n13/01/2027 18:00,01/14/2027 07:30,5", "Write all dates one way"),
    ],
    ids=lambda value: value[:24],
)
def test_a_log_that_is_unclear_gets_a_message(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_log_is_asked_for_its_zone_and_its_order_of_dates_at_once():
    with pytest.raises(InputError, match=r"Pass --dates.*Pass --timezone"):
        read("arrive,depart,kwh\n11/01/2027 18:00,12/01/2027 07:30,5", zone=None)


def test_the_operator_can_name_the_columns():
    log = read(
        "a,b,c,d,e\n2027-01-13,18:00,810,12500,van", columns=["arrive=a", "arrive=B", "minutes=c", "wh=4", "vehicle=e"]
    )
    assert log.sessions == [ChargingSession("van", *STAY, 7.2)]
    with pytest.raises(InputError, match=r'no columns called "x".*"arrive", "depart", "kwh"'):
        read(f"arrive,depart,kwh\n{ARRIVE},{DEPART},5", columns=["kwh=x"])
    with pytest.raises(InputError, match='Did you mean "arrive"'):
        typed_columns(["arive=a"], ROLES)


@pytest.mark.parametrize(("heading", "days"), [("Datum", ("01/02/2027", "02/02/2027")), ("weekday", ("Mon", "Tue"))])
def test_trips_of_two_days_are_not_added_up(heading, days):
    table = f"Fahrzeug;{heading};Abfahrt;Ankunft;Strecke (km)\n" + "".join(
        f"a;{day};8:00;9:00;16,09344\n" for day in days
    )
    assert [sum(day) for _, day in read_days(table.encode(), "trips", "", [])] == pytest.approx([10, 10])


def test_hours_of_driving_may_be_in_kilometres():
    table = f"vehicle,unit,{','.join(f'h{hour:02}' for hour in range(24))}\na,km,16.09344{',0' * 23}"
    assert read_days(table.encode(), "days", "", [])[0][1][0] == pytest.approx(10)


def test_a_distance_with_no_unit_is_asked_about():
    with pytest.raises(InputError, match=r"in what unit.*km="):
        read_days(b"vehicle,depart,arrive,distance\na,8:00,9:00,5", "trips", "", [])


def test_real_logs_open_as_they_are(real_data):
    folder = real_data / "data" / "logs"
    rows = list(csv.DictReader((folder / "expected.csv").read_text(encoding="utf-8").splitlines()))
    assert len(rows) == 7
    for row in rows:
        data = (folder / row["file"]).read_bytes()
        log = read(data, ZoneInfo(row["options"].split()[1]) if row["options"] else None)
        assert not is_driving(data, "log")
        assert (len(log.sessions), min(p.arrive_s for p in log.sessions), sum(p.kwh for p in log.sessions)) == (
            int(row["usable_rows"]),
            datetime.fromisoformat(row["first_arrival"]).timestamp(),
            pytest.approx(float(row["total_kwh"])),
        ), row["file"]
        left_out = int(row["rows"]) - int(row["usable_rows"])
        assert any(f"{left_out} rows are left out" in note for note in log.notes) == bool(left_out)


def test_no_damage_to_a_log_gives_anything_but_stays_or_a_message():
    dice = random.Random(0)
    for content in LOGS.values():
        for _ in range(25):
            try:
                log = read(mutate.text(content if isinstance(content, bytes) else content.encode(), dice))
            except InputError:
                continue
            assert all(session.arrive_s < session.depart_s and session.kwh >= 0 for session in log.sessions)


@pytest.mark.parametrize("column", ["kwh=Energy (Wh)", "max_kw=Max current (A)", "max_kw=Energy (Wh)"])
def test_a_role_may_not_contradict_its_headings_unit(column):
    with pytest.raises(InputError, match="but --column gives it the role"):
        read(f"start,end,Energy (Wh),Max current (A)\n{ARRIVE},{DEPART},900,16", columns=[column])


def test_a_rate_in_amps_is_no_power():
    assert read(f"start,end,kwh,Max rate (A)\n{ARRIVE},{DEPART},12.5,16").sessions[0].max_kw == 7.2


@pytest.mark.parametrize(
    "heading",
    [
        *("Ø Leistung", "Ø-Ladeleistung", "⌀ Leistung", "Leistung ø", "Gem. vermogen", "Gemiddeld vermogen"),
        *("Potenza media", "Potência média", "Medeleffekt", "Gjennomsnittlig effekt", "Keskim. teho", "Średnia moc"),
    ],
)
def test_an_average_power_is_no_limit(heading):
    log = read(f"start;end;kwh;{heading} (kW)\n{ARRIVE};{DEPART};12,5;3,1")
    assert (log.sessions[0].max_kw, log.has_rates) == (7.2, False)


@pytest.mark.parametrize(
    ("heading", "rows", "rates_kw", "note"),
    [
        ("Power (kW)", ("12.5,0.93", "20,1.5", "31,2.3"), [7.2] * 3, "taken for an average"),
        ("Power (W)", ("20,1481",), [7.2], "taken for an average"),
        ("max_kw", ("12.5,0.93", "20,1.5"), [0.93, 1.5], "If it is an average"),
        ("Power (kW)", ("12.5,10.8", "20,1.5", "31,7.1"), [10.8, 1.5, 7.1], ""),
        ("power_kw", ("148.5,11", "49.95,3.7"), [11, 3.7], ""),
    ],
)
def test_an_average_power_is_told_by_its_values(heading, rows, rates_kw, note):
    log = read(f"start,end,kwh,{heading}\n" + "".join(f"{ARRIVE},{DEPART},{row}\n" for row in rows))
    assert [session.max_kw for session in log.sessions] == rates_kw
    assert [note in text for text in log.notes if "average" in text] == ([True] if note else [])


@pytest.mark.parametrize(
    ("header", "first", "second", "count"),
    [
        ("Session ID,Vehicle", "2,B", "2,B", 1),
        ("TransactionId,Exported", "2,May", "2,June", 1),
        ("Badge,Comment", "B,", "B,again", 1),
        ("Session ID,Vehicle", "2,B", "2,C", 2),
        ("Session ID,Badge", "2,B", "3,B", 2),
        ("Connector,Badge", "1,B", "2,B", 2),
        ("Site ID,Vehicle", "1,", "1,", 2),
        ("Comment,Colour", "x,red", "x,red", 2),
    ],
)
def test_a_repeated_row_counts_once_where_an_id_or_a_vehicle_shows_it(header, first, second, count):
    log = read(f"{header},start,end,kwh\n{first},{ARRIVE},{DEPART},12.5\n{second},{ARRIVE},{DEPART},12.5")
    note = "log: 1 row is left out, of 2. In 1 row (line 3), an earlier row is repeated."
    assert (len(log.sessions), note in log.notes) == (count, count == 1)


@pytest.mark.parametrize("separator", [";", "\t"])
def test_decimal_commas_elsewhere_show_that_a_dot_groups_watt_hours(separator):
    content = "Datum;Beginn;Ende;Energie (Wh);Kosten\n13.01.2027;18.00;07.30;20.500;6,15 €"
    assert read(content.replace(";", separator)).sessions[0].kwh == 20.5
