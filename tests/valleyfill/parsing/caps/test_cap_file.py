from datetime import date, datetime, time

import pytest

from aggregator.operator.prepare_push import cap_to_push
from tests.files import BERLIN, at
from tests.valleyfill.parsing.prices.test_layouts import workbook
from valleyfill.model.errors import InputError
from valleyfill.model.needs import OPEN_END_S
from valleyfill.model.tables import Span
from valleyfill.parsing.caps.cap_file import read_cap, read_cap_file, read_load


@pytest.mark.parametrize(
    ("text", "spans"),
    [
        ("Time;kW\n11.01.2027 01:00;9,5", [(at("1:00"), OPEN_END_S, 9.5)]),
        ('{"kw": 40}', [(at("0:07"), OPEN_END_S, 40)]),
        ('{"kw": 0, "end": "2027-01-11T02:00"}', [(at("0:07"), at("2:00"), 0)]),
        ('{"kw": 9.5, "start": "2027-01-11T01:00"}', [(at("1:00"), OPEN_END_S, 9.5)]),
        (
            "time,kw\n2027-01-11 01:00,5\n2027-01-11 02:00,6\n2027-01-11 05:00,7\n",
            [(at("1:00"), at("2:00"), 5), (at("2:00"), at("5:00"), 6), (at("5:00"), at("6:00"), 7)],
        ),
    ],
)
def test_caps(text, spans):
    assert read_cap(text.encode(), "cap", BERLIN, at("0:07")).spans == tuple(Span(*span) for span in spans)


@pytest.mark.parametrize(
    "text",
    ['{"kw": -1}', '{"kw": NaN}', '{"kw": true}', "{}", "40", '{"kw": 4, "untl": "2027-01-11T02:00"}', "kw\n1\n2"],
)
def test_a_wrong_cap_is_refused(text):
    with pytest.raises(InputError):
        read_cap(text.encode(), "cap", BERLIN, 0)


TWO_HOURS = (Span(at("17:00", 2), at("19:00", 2), 40),)
FROM = "2027-01-13 17:00"
UNTIL = "2027-01-13 19:00"


def read(content, **options):
    return read_cap_file(content.encode() if isinstance(content, str) else content, "cap", BERLIN, 0, **options)


@pytest.mark.parametrize(
    "content",
    [
        *(f"start,{end},kw\n{FROM},{UNTIL},40" for end in ("until", "stop", "Ende", "valid_to", "expires", "Fin")),
        f"from,to,kw\n{FROM},{UNTIL},40",
        f"Start time,End time,Site limit [kW],Comment\n{FROM},{UNTIL},40,asked for by the grid",
        "Datum;Von;Bis;Leistungsgrenze (MW)\n13.01.2027;17:00;19:00;0,04",
        "Date,Time,Max power (W)\n2027-01-13,17:00 - 19:00,40000",
        "Start date,Start time,End date,End time,kW\n1/13/2027,5:00 PM,1/13/2027,7:00 PM,40",
        f"time,to,kw\n{FROM},19:00,40",
        f"period,cap\n{FROM} - {UNTIL},40 kW",
        f"time,Duration (min),kw\n{FROM},120,40",
        f"time,duration,kw\n{FROM},2h,40",
        f"# start,end,Limit (k W)\n{FROM},{UNTIL},40",
        f"start,end,kw\n# from, until, cap in kW, reason\n{FROM},{UNTIL},40",
        f"time,hours,kw\n{FROM},2,40",
        f"start,end,value,unit\n{FROM},{UNTIL},0.04,MW",
        f"start,end,cap\n,,MW\n{FROM},{UNTIL},0.04",
        f"All values in MW\nstart,end,cap\n{FROM},{UNTIL},0.04\nSource: the grid",
        "start (UTC),end (UTC),kw\n2027-01-13 16:00,2027-01-13 18:00,40",
        "start,end,kw,timezone\n2027-01-13 18:00,2027-01-13 20:00,40,Europe/Helsinki",
        f'{{"caps": [{{"from": "{FROM}", "until": "{UNTIL}", "kw": 40, "source": "a push"}}]}}',
        workbook([["Day", "From", "To", "kW"], [date(2027, 1, 13), time(17), time(19), 40]]),
    ],
    ids=lambda content: content.split("\n")[0] if isinstance(content, str) else "workbook",
)
def test_a_cap_of_two_hours_however_it_is_written(content):
    file = read(content)
    assert file.table.spans == TWO_HOURS
    assert read(cap_to_push(file, "cap")).table == file.table


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("amaiera", UNTIL),
        ("", UNTIL),
        ("note", "19:00"),
        ("luze", "120"),
        ("days", "Mon-Fri"),
        ("repeat", "daily"),
        ("status", "cancelled"),
        ("active", "false"),
        ("kw per charger", "11"),
    ],
)
def test_no_column_that_could_limit_a_cap_is_dropped(heading, cell):
    with pytest.raises(InputError, match=f'"{heading or "column 3"}" is not a known column'):
        read(f"time,kw,{heading}\n{FROM},40,{cell}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"hasiera,amaiera,kw\n{FROM},{UNTIL},0", '"hasiera" is not a known column.*"amaiera"'),
        (f"time,site,kw\n{FROM},north,40\n{UNTIL},south,9", '"site" is not a known column'),
        (f"time,Site name,kw\n{FROM},north,40\n{UNTIL},south,9", '"Site name" is not a known column'),
        (f"time,duration,kw\n{FROM},2,40", "in what unit.*minutes="),
        (f"time,until,kw\n{FROM},further notice,40", '"further notice", which is not a time'),
        (f"time,limit\n{FROM},40", "--column kw=HEADING"),
        (f"time,load_kw\n{FROM},40", "no column gives the cap"),
        (f"time,Reduction (kW)\n{FROM},40", "no column gives the cap"),
        (f"time,Limit (A)\n{FROM},40", "no column gives the cap"),
        (f"time,cap,unit\n{FROM},40,A", 'in "a"'),
        (f"time,kw\n{FROM},\n{UNTIL},40", "line 2: it gives no kW"),
        (f"start,end,kw\n{FROM},n/a,40", 'line 2: "end" is "n/a"'),
        (f"start,end,kw\n{FROM},,40\n{FROM},{UNTIL},40", "another end"),
        (f"start,end,kw\n,{UNTIL},40", "when each row starts"),
        (f"time,kw\n{FROM},1,5", "more cells than the header"),
        (f"time;kw\n{FROM};1.250\n{UNTIL};900", "two ways"),
        (f'time,kw,note\n{FROM},0,"grid\n{UNTIL},40,over', "line 2: a quote is left open"),
        (f"{FROM},0\ntime,kw\n{UNTIL},40", "above the header"),
        (f'{{"caps": [{{"kw": 0}}], "until": "{UNTIL}"}}', '"until" is not a known key'),
        (f'{{"kw": 0, "windows": [{{"from": "{FROM}", "to": "{UNTIL}"}}]}}', "is not a known key"),
        ('{"kw": 0, "days": ["Mon"]}', '"days" is not a known key'),
        ("time,kw\n2026-10-25 02:30,1", "occurs twice"),
        ("time,kw\n2027-03-28 02:30,1", "does not exist"),
        ("time,kw\n01/02/2027 17:00,1", "Pass --dates"),
    ],
    ids=lambda value: value[:30],
)
def test_a_cap_that_is_unclear_gets_a_message(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_operator_can_name_the_columns():
    named = [("time", "hasiera"), ("end", "Amaiera"), ("w", "muga"), ("ignore", "4")]
    assert read(f"hasiera,amaiera,muga,x\n{FROM},{UNTIL},40000,7", named=named).table.spans == TWO_HOURS


def test_a_mark_for_thousands_is_read_as_in_prices():
    assert [span.value for span in read(f"time;kw\n{FROM};1.250,5\n{UNTIL};900").table.spans] == [1250.5, 900]


def test_hours_beside_a_date_run_past_midnight():
    table = read("date,from,to,kw\n2027-01-13,22:00,07:00,6\n2027-01-15,00:00,24:00,9").table
    assert table.spans == (Span(at("22:00", 2), at("7:00", 3), 6), Span(at("0:00", 4), at("0:00", 5), 9))


def test_a_column_that_says_the_same_in_every_row_is_pointed_out():
    assert read(f"time,kw,feeder\n{FROM},1,F7\n{UNTIL},2,F7").notes == ['cap: It does not read "feeder".']


def test_a_cap_from_now_is_pushed_as_one():
    assert cap_to_push(read(f"until;kW\n{UNTIL};40"), "cap") == '{"kw": 40.0, "end": "2027-01-13T18:00:00Z"}'


def test_a_load_in_local_time_may_give_the_repeated_hour_twice():
    rows = "".join(f"25.10.2026;{hour}:00;{n};8\n" for n, hour in enumerate((1, 2, 2, 3)))
    load = read_load(f"Datum;Uhrzeit;Last (kW);Temperatur\n{rows}".encode(), "load", BERLIN)
    first_s = datetime(2026, 10, 25, 1, tzinfo=BERLIN).timestamp()
    assert load.table.spans == tuple(Span(first_s + n * 3600, first_s + (n + 1) * 3600, n) for n in range(4))


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *((heading, "amps") for heading in ("Limit (A)", "limit_a", "Strom [A]", "Max amps", "Grenze in A")),
        ("Limit (kVA)", "kVA"),
        ("Limit (kWh)", "kWh"),
        ("Limit (%)", "percent"),
    ],
)
def test_a_cap_in_another_unit_never_becomes_kw(heading, unit):
    content = f"time,{heading}\n{FROM},63"
    with pytest.raises(InputError, match=f"is in {unit}. A cap is in kW") as error:
        read(content)
    assert "--column" not in str(error.value)
    with pytest.raises(InputError, match=f"is in {unit}, but --column gives it the role kw"):
        read(content, named=[("kw", "2")])


@pytest.mark.parametrize(("role", "heading"), [("kw", "Limit (W)"), ("mw", "kW"), ("hours", "Duration (min)")])
def test_a_role_may_not_contradict_its_headings_unit(role, heading):
    with pytest.raises(InputError, match=f"gives it the role {role}"):
        read(f"time,{heading},cap\n{FROM},63,1", named=[(role, heading)])


@pytest.mark.parametrize("heading", ["Site A", "A", "Feeder (A) kW", "Limit w/o reserve", "kWh/h"])
def test_a_role_is_taken_where_the_heading_has_no_other_unit(heading):
    assert read(f"start,end,{heading}\n{FROM},{UNTIL},40", named=[("kw", heading)]).table.spans == TWO_HOURS


@pytest.mark.parametrize(
    "content",
    [
        "Von;Bis;kW\n13.01.2027;14.01.2027;12",
        workbook([["Von", "Bis", "kW"], [date(2027, 1, 13), date(2027, 1, 14), 12]]),
    ],
    ids=["text", "workbook"],
)
def test_an_end_date_is_the_start_of_that_day_and_a_note_says_so(content):
    file = read(content)
    assert file.table.spans == (Span(at("0:00", 2), at("0:00", 3), 12),)
    assert ["2), the end is a date alone, which means 00:00 at the start" in note for note in file.notes] == [True]


def test_a_row_from_a_date_to_the_same_date_is_explained():
    with pytest.raises(InputError, match=r"line 2: it ends before it starts, since .* 00:00 .* add 24:00"):
        read("Von;Bis;kW\n13.01.2027;13.01.2027;12")
    file = read("Von;Bis;kW\n13.01.2027;13.01.2027 24:00;12")
    assert (file.table.spans, file.notes) == ((Span(at("0:00", 2), at("0:00", 3), 12),), [])


@pytest.mark.parametrize(
    ("clocks", "note"),
    [
        (("00:00", "17:00", "19:00"), "lasts 2 h, the usual spacing of the rows, until Wed 13 Jan 2027 21:00 (Europe/"),
        (("00:00Z", "17:00Z"), "lasts 17 h, the usual spacing of the rows, until Thu 14 Jan 2027 10:00 (UTC)"),
        (("01:00", "03:00", "02:00"), "In 1 row (line 4), the start is earlier than in the row above."),
        (("01:00", "02:00", "03:00"), ""),
    ],
)
def test_a_note_tells_of_rows_out_of_order_and_of_an_uneven_tables_end(clocks, note):
    notes = read("time,kw\n" + "".join(f"2027-01-13 {clock},5\n" for clock in clocks)).notes
    assert [note in text for text in notes] == ([True] if note else [])
