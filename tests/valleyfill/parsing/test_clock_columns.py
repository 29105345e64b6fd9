import pytest

from tests.files import BERLIN, at
from tests.valleyfill.parsing.caps import test_cap_file
from tests.valleyfill.parsing.logs import test_logs
from valleyfill.model.errors import InputError
from valleyfill.model.tables import Span
from valleyfill.parsing.caps.cap_file import read_load
from valleyfill.parsing.logs.driving_days import read_days


@pytest.mark.parametrize("heading", ["Heure (locale)", "Time", "Zeit (MEZ)", "Uhrzeit", "Klo", "Heure de début", "Von"])
@pytest.mark.parametrize(
    ("cell", "clock"),
    [
        *((cell, "17:00") for cell in ("17h00", "17h", "17 h", "17 Uhr", "17.00")),
        *((cell, "17:30") for cell in ("17H30", "17 h 30", "17.30", "17.30.00", "17:30 Uhr", "17.30 Uhr", "17u30")),
        ("klo 7.05", "7:05"),
    ],
)
def test_a_time_of_day_beside_a_date(heading, cell, clock):
    content = f"Date;{heading};kW\n13/01/2027;{cell};12"
    assert test_cap_file.read(content).table.spans[0].start_s == at(clock, 2)
    assert read_load(content.encode(), "load", BERLIN).table.spans[0].start_s == at(clock, 2)


@pytest.mark.parametrize("named", [[("time", "a"), ("time", "b")], [("time", "b")], [("date", "a"), ("time", "b")]])
def test_a_named_role_says_that_a_number_is_a_time(named):
    assert test_cap_file.read("a,b,kW\n2027-01-13,17.30,12", named=named).table.spans[0].start_s == at("17:30", 2)
    with pytest.raises(InputError, match=r'^cap, line 2: "b" holds "soir", which is not a time\. Write each'):
        test_cap_file.read("a,b,kW\n2027-01-13,soir,12", named=named)


@pytest.mark.parametrize(
    "rest", ["Début;Fin\n17h;19h30", "Heure\n17h-19h30", "Zeit\n17:00 - 19:30 Uhr", "Heure;Durée\n17h;2h30"]
)
def test_an_end_in_the_same_spellings(rest):
    header, row = rest.split("\n")
    assert test_cap_file.read(f"Date;kW;{header}\n13/01/2027;12;{row}").table.spans == (
        Span(at("17:00", 2), at("19:30", 2), 12),
    )


@pytest.mark.parametrize("cell", ["soir", "17,30", "17.5", "17.75", "17.50", "25h00", "17", "1730"])
@pytest.mark.parametrize("reader", [test_cap_file.read, lambda content: read_load(content.encode(), "load", BERLIN)])
@pytest.mark.parametrize("heading", ["Heure", "Time"])
def test_a_time_that_cannot_be_read_is_named_and_never_dropped(cell, reader, heading):
    rows = "".join(f'2027-01-{day},"{cell}",12\n' for day in (13, 14, 15))
    with pytest.raises(InputError, match=f'line 2: "{heading}" holds "{cell}".*like 17:30') as error:
        reader(f"Date,{heading},kW\n{rows}")
    assert "ignore" not in str(error.value)


@pytest.mark.parametrize(("heading", "cell"), [("Time 2", "19:00"), ("Period", "3"), ("Durée", "longue")])
def test_nobody_is_told_to_ignore_a_time(heading, cell):
    with pytest.raises(InputError, match=heading) as error:
        test_cap_file.read(f"start,kw,{heading}\n2027-01-13 17:00,12,{cell}")
    assert "ignore" not in str(error.value)


@pytest.mark.parametrize(
    "content",
    [
        "Pvm;Alku;Loppu;Energia (kWh)\n13.1.2027;18.00;07.30;12,5",
        "Päivämäärä;Aloitusaika;Päättymisaika;Energia (kWh)\n13.1.2027;18.00;7.30;12,5",
        "Date;Heure de début;Heure de fin;Énergie (kWh)\n13/01/2027;18h;7h30;12,5",
        "Début;Durée;Énergie (kWh)\n13/01/2027 18h00;13h30;12,5",
        "Start,Duration,Time to full,Cost to driver,Start fee,kWh\n2027-01-13 18:00,13h30,1h45,3.20,1.10,12.5",
    ],
)
def test_a_stay_in_these_spellings(content):
    assert [(p.arrive_s, p.depart_s, p.kwh) for p in test_logs.read(content).sessions] == [test_logs.STAY]


def test_decimal_hours_in_a_log_are_not_taken_for_minutes():
    with pytest.raises(InputError, match=r'line 3: "Start" holds "18\.75", which may be a number of hours'):
        test_logs.read("Date,Start,End,kWh\n2027-01-13,18.10,22.40,5\n2027-01-14,18.75,22.20,5")


def test_a_trip_in_these_spellings():
    ((_, day),) = read_days("Véhicule;Départ;Arrivée;miles\na;7h30;8h30;10".encode(), "trips", "", [])
    assert day[7:9] == (5, 5)
