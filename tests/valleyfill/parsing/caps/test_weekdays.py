import pytest

from tests.files import at
from tests.valleyfill.parsing.caps.test_cap_file import read
from valleyfill.model.errors import InputError
from valleyfill.model.tables import Span


@pytest.mark.parametrize(
    ("heading", "tuesday", "wednesday"),
    [
        ("Weekday", "Tue", "Wed"),
        ("Day name", "Tuesday", "Wednesday"),
        ("Wochentag", "Dienstag", "Mittwoch"),
        ("Tag", "Di.", "Mi."),
        ("Jour", "mardi", "mercredi"),
        ("Giorno", "martedì", ""),
        ("Dia", "terça-feira", "quarta-feira"),
        ("Viikonpäivä", "ti", "ke"),
    ],
)
def test_weekdays_that_agree_with_the_dates_change_nothing(heading, tuesday, wednesday):
    rows = f"2027-01-12,{tuesday},00:00,31\n2027-01-12,{tuesday},17:00,12\n2027-01-13,{wednesday},10:00,20"
    assert read(f"Date,{heading},Time,kW\n{rows}").table.spans == (
        Span(at("0:00", 1), at("17:00", 1), 31),
        Span(at("17:00", 1), at("10:00", 2), 12),
        Span(at("10:00", 2), at("3:00", 3), 20),
    )


def test_a_days_row_may_end_in_the_night_after():
    table = read("Datum;Wochentag;Von;Bis;kW\n16.01.2027;Samstag;22:00;06:00;9").table
    assert table.spans == (Span(at("22:00", 5), at("6:00", 6), 9),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Von;Bis;Wochentag;kW\n14.01.2027 0:00;17.01.2027 0:00;Samstag;60", "line 2.*starts on a Thursday"),
        ("Von;Bis;Wochentag;kW\n16.01.2027 0:00;18.01.2027 0:00;Samstag;60", "lasts beyond that day"),
        ("Von;Bis;Wochentag;kW\n16.01.2027 8:00;17.01.2027 18:00;Samstag;60", "lasts beyond that day"),
        ("time,day,kw\n2027-01-16 08:00,Sat,60", "lasts beyond that day"),
        ("time,x,kw\n2027-01-16,Sat,60\n2027-01-23,Sat,61\n2027-01-30,Sat,62", "lasts beyond that day"),
        ("Datum;Tag;Zeit;kW\n16.01.2027;Sa;8:00;1\n17.01.2027;Mo;8:00;1", "line 3.*starts on a Sunday"),
        ("day,kw\nSat,60", '"day" is not a known column'),
    ],
)
def test_a_weekday_that_may_limit_a_row_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("cell", ["Samstag", "Sa-So", "nur samstags", "Wochenende", "werkdagen", "lun-ven"])
@pytest.mark.parametrize("heading", ["Wochentag", "Jours", "gilt"])
def test_the_same_days_in_every_row_are_no_mere_remark(heading, cell):
    rows = "".join(f"{day}.01.2027 0:00;{day + 3}.01.2027 0:00;{cell};60\n" for day in (14, 17, 20))
    with pytest.raises(InputError, match=f'"{heading}" is'):
        read(f"Von;Bis;{heading};kW\n{rows}")


def test_a_place_or_a_remark_is_no_weekday():
    table = read("start,end,kw,region,note\n2027-01-13,2027-01-18,5,SA,Monday").table
    assert table.spans == (Span(at("0:00", 2), at("0:00", 7), 5),)


@pytest.mark.parametrize("weekday", ["Fri", "Sat"])
def test_a_time_in_utc_may_have_its_own_weekday_or_the_local_one(weekday):
    table = read(f"start,end,weekday,kw\n2027-01-15T23:00Z,2027-01-16T01:00Z,{weekday},5").table
    assert table.spans == (Span(at("0:00", 5), at("2:00", 5), 5),)
