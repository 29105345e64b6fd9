"""Real exports, as published and as people save them again."""

import csv
import io
import itertools
import re
import shlex
import statistics
from datetime import datetime
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from valleyfill.model.errors import InputError
from valleyfill.parsing.prices.price_file import Hints, read_price_file


@pytest.fixture
def exports(real_data):
    folder = real_data / "data" / "prices"
    rows = list(csv.DictReader((folder / "expected.csv").read_text(encoding="utf-8").splitlines()))
    assert len(rows) == 15
    return [(row, (folder / row["file"]).read_bytes()) for row in rows]


def read(row, data):
    zone = ZoneInfo(row["timezone"]) if row["timezone"] else None
    return read_price_file(data, row["file"], Hints(zone, (row["zone"],) if row["zone"] else (), row["unit"])).table


def test_every_export_gives_its_expected_values(exports):
    for row, data in exports:
        spans = read(row, data).spans
        prices = [span.value for span in spans]
        assert spans[0].start_s == datetime.fromisoformat(row["first_start"]).timestamp(), row["file"]
        assert [span.end_s - span.start_s for span in spans] == [int(row["minutes"]) * 60] * int(row["intervals"])
        assert all(a.end_s <= b.start_s for a, b in itertools.pairwise(spans))
        assert statistics.mean(prices) == pytest.approx(float(row["mean_per_kwh"]), abs=1e-6), row["file"]
        assert min(prices) == pytest.approx(float(row["min_per_kwh"]), abs=1e-5), row["file"]


def test_what_an_export_does_not_say_is_asked_for(exports):
    for (row, data), option in itertools.product(exports, ("timezone", "zone", "unit")):
        if row[option]:
            with pytest.raises(InputError, match=f"Pass --{option} ?"):
                read(row | {option: ""}, data)


def test_an_export_saved_again_gives_the_same_prices(exports):
    for row, data in exports:
        if row["file"].endswith(".json"):
            continue
        content = data.decode("utf-8-sig")
        rows = list(csv.reader(content.splitlines(), delimiter=";" if ";" in content[:100] else ","))
        tabbed = io.StringIO()
        book = openpyxl.Workbook()
        saved = io.BytesIO()
        csv.writer(tabbed, delimiter="\t").writerows([["Prices for the depot"], [], *rows, [], ["Source: the market"]])
        for cells in rows:
            book.active.append(cells)
        book.save(saved)
        for copy in (tabbed.getvalue().encode("utf-16"), content.upper().encode("cp1252", "replace"), saved.getvalue()):
            assert read(row, copy) == read(row, data), row["file"]


# What the remarks in brackets among the options ask for.
CHOICES = {"first home": "homes.0", "sequence 1": "sequence 1", "last column": "column 6"}


@pytest.fixture
def answers(real_data):
    folder = real_data / "data" / "more-prices"
    found = []
    for row in csv.DictReader((folder / "expected.csv").read_text(encoding="utf-8").splitlines()):
        typed, remark = re.fullmatch(r"(.*?)((?:^| )\(.*\))?", row["options"]).groups("")
        parts = shlex.split(typed.replace("--ends", "--ends yes"))
        options = list(zip(parts[::2], parts[1::2], strict=True))
        options += [("--zone", choice) for words, choice in CHOICES.items() if words in remark]
        found.append((row, (folder / row["file"]).read_bytes(), options))
    assert len(found) == 37
    return found


def read_with(data, options):
    last = dict(options)
    hints = Hints(
        zone=ZoneInfo(last["--timezone"]) if "--timezone" in last else None,
        series=tuple(value for option, value in options if option == "--zone"),
        unit=last.get("--unit", ""),
        dates=last.get("--dates", ""),
        marks_end="--ends" in last,
    )
    return read_price_file(data, "answer", hints).table.spans


def test_every_saved_answer_gives_its_expected_values(answers):
    for row, data, options in answers:
        spans = read_with(data, options)
        assert (spans[0].start_s, len(spans), statistics.mean(span.value for span in spans)) == (
            datetime.fromisoformat(row["first_start"]).timestamp(),
            int(row["intervals"]),
            pytest.approx(float(row["mean_per_kwh"]), abs=1e-6),
        ), row["file"]


def test_one_message_asks_all_that_an_answer_leaves_open(answers):
    for row, data, options in answers:
        if needed := {option for option, _ in options} - {"--ends"}:
            with pytest.raises(InputError) as refusal:
                read_with(data, [])
            assert set(re.findall(r"Pass (--[a-z]+)", str(refusal.value))) == needed, row["file"]
