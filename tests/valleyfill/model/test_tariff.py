import pytest

from tests.files import BERLIN, at
from valleyfill.model.tables import Span, Table
from valleyfill.model.tariff import tariff_of


def test_a_newer_table_replaces_only_the_times_that_it_covers():
    merged = Table((Span(0, 100, 1),)).overlaid(Table((Span(10, 20, 2), Span(90, 120, 3))))
    assert merged.spans == (Span(0, 10, 1), Span(10, 20, 2), Span(20, 90, 1), Span(90, 120, 3))


def test_a_slot_has_the_mean_of_finer_prices():
    table = Table((Span(0, 300, 0.1), Span(300, 900, 0.4)))
    assert tariff_of(table, BERLIN, 0, 1, 900).prices == pytest.approx((0.3,))


def test_past_its_end_a_table_is_estimated_from_the_last_similar_day():
    friday = Span(at("00:00", -3), at("00:00", -2), 0.3)
    weekend = Span(at("00:00", -2), at("00:00"), 0.1)
    tariff = tariff_of(Table((friday, weekend)), BERLIN, int(at("23:00", -1) // 3600), 2, 3600)
    assert (tariff.prices, tariff.estimated) == ((0.1, 0.3), (False, True))
    assert tariff.planning_prices()[1] > 0.3
