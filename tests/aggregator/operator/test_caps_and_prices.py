"""What stands of caps and prices after the config's files have changed."""

from dataclasses import replace

import pytest

from aggregator.operator.caps_and_prices import Configured, Inputs, Layer
from valleyfill.model.tables import Span, Table
from valleyfill.model.weekly import Weekly

HOUR = 3600
NOW = 1000 * HOUR


def table(**values):
    """h3=40 is 40 in the fourth hour from now."""
    return Table(tuple(Span(NOW + int(h[1:]) * HOUR, NOW + (int(h[1:]) + 1) * HOUR, v) for h, v in values.items()))


def after(*configs, inputs=None):
    inputs = inputs or Inputs()
    for config in configs:
        config = inputs.completed(config)
        inputs = inputs.with_config(config, NOW)
    slots = range(1000, 1004)
    return inputs, [watts / 1000 for watts in inputs.caps_w(config.fallback_kw(), slots, HOUR, NOW)]


def capped(cap_kw=10, **values):
    return Configured(cap_kw=cap_kw, cap=table(**values))


def test_a_slot_gets_the_lowest_cap_in_what_is_left_of_it():
    spans = (Span(NOW, NOW + 600, 3), Span(NOW + 600, NOW + 1800, 30), Span(NOW + HOUR + 900, NOW + HOUR + 960, 2))
    inputs = Inputs().with_cap(Table(spans), NOW).with_cap(table(h2=50), NOW)
    assert inputs.caps_w(20, range(1000, 1003), HOUR, NOW) == [3000, 2000, 50_000]
    assert inputs.caps_w(20, range(1000, 1003), HOUR, NOW + 700) == [20_000, 2000, 50_000]


@pytest.mark.parametrize(
    ("then", "caps"),
    [
        pytest.param(capped(h2=40), [10, 10, 40, 10], id="a row is moved"),
        pytest.param(capped(), [10, 10, 10, 10], id="the file is no longer named"),
        pytest.param(Configured(cap_kw=10, weekly_cap=Weekly("UTC", 7)), [7, 7, 7, 7], id="it becomes weekly"),
    ],
)
def test_a_changed_cap_file_replaces_all_of_the_last(then, caps):
    assert after(capped(h1=40, h3=30), then)[1] == caps


def test_nor_does_a_row_stay_on_top_of_a_weekly_push():
    pushed = after(capped())[0].with_cap(Weekly("UTC", 5), NOW)
    assert after(capped(h1=40), capped(h2=40), inputs=pushed)[1] == [5, 5, 40, 5]
    assert after(capped(h1=40), capped(h1=40, h2=30), inputs=pushed)[1] == [5, 40, 30, 5]


@pytest.mark.parametrize(
    ("edit", "caps"),
    [
        pytest.param(capped(h0=20, h1=20, h2=21), [5, 5, 21, 5], id="one row changes"),
        pytest.param(capped(h0=20, h1=20, h2=20, h9=30), [5, 5, 5, 5], id="a later row is added"),
        pytest.param(capped(h0=20, h1=20, h2=20, h3=10), [5, 5, 5, 5], id="a row that says what cap_kw said"),
        pytest.param(capped(h2=20), [5, 5, 5, 5], id="rows are removed"),
        pytest.param(capped(9, h0=20, h1=20, h2=20), [5, 5, 5, 9], id="cap_kw changes"),
        pytest.param(Configured(cap_kw=10, weekly_cap=Weekly("UTC", 7)), [7, 7, 7, 7], id="a new weekly cap"),
    ],
)
def test_an_edit_replaces_a_push_only_for_the_times_that_it_changes(edit, caps):
    pushed = after(capped(h0=20, h1=20, h2=20))[0].with_cap(Table((Span(NOW, NOW + 4 * HOUR, 5),)), NOW, "mine")
    edited, found = after(edit, inputs=pushed)
    assert found == caps
    assert pushed.pushes_ended_by(edited, NOW) == ([] if set(caps) == {5} else ["mine"])


def test_rows_that_the_last_release_left_in_a_ledger_go_at_the_next_start():
    inputs = after(capped(h2=40))[0]
    stale = replace(
        inputs, cap=table(h1=40, h2=40), pushed_caps=(Layer(table(h0=40, h2=40)), Layer(table(h3=4), None, "me"))
    )
    assert after(capped(h2=40), inputs=stale)[1] == [10, 10, 40, 4]


@pytest.mark.parametrize(
    ("good", "cap_kw", "caps"),
    [
        pytest.param(capped(h1=2), 10, [10, 2, 10, 4], id="as it was, with its push"),
        pytest.param(capped(h1=2), 50, [10, 2, 10, 4], id="a higher cap_kw waits"),
        pytest.param(capped(h1=2), 3, [3, 2, 3, 3], id="a lower one does not"),
        pytest.param(capped(None, h0=8, h1=2), None, [8, 2, 2, 4], id="with no cap_kw"),
        pytest.param(capped(), None, [10, 10, 10, 4], id="a first file, in place of cap_kw"),
        pytest.param(Configured(cap_kw=10, weekly_cap=Weekly("UTC", 7)), 10, [7, 7, 7, 4], id="weekly"),
        pytest.param(Configured(cap=Table((Span(0, HOUR, 6),))), None, [6, 6, 6, 4], id="long past"),
    ],
)
def test_an_unreadable_cap_file_never_raises_the_cap(good, cap_kw, caps):
    pushed = after(good)[0].with_cap(table(h3=4), NOW)
    broken = Configured(cap_kw=cap_kw, cap_unreadable=True)
    assert after(broken, broken, inputs=pushed)[1] == caps
    assert after(Configured(cap_kw=good.cap_kw, cap_unreadable=True), good, inputs=pushed)[1][3] == 4


def prices(*configs, inputs=None):
    tariff = after(*configs, inputs=inputs)[0].tariff(NOW)
    return [tariff.mean(NOW + hour * HOUR, NOW + (hour + 1) * HOUR) for hour in range(4)]


def test_a_price_file_withdraws_the_rows_it_drops_but_may_start_later():
    first = Configured(prices=table(h0=1, h1=2, h2=3, h3=4))
    assert prices(first, Configured(prices=table(h1=5, h3=4))) == [1, 5, None, 4]
    pushed = after(first)[0].with_prices(table(h2=9), NOW)
    assert prices(Configured(prices=table(h1=5)), inputs=pushed) == [1, 5, 9, None]
    assert prices(Configured(prices_unreadable=True), first, inputs=pushed) == [1, 2, 9, 4]


def test_a_weekly_tariff_that_the_config_no_longer_names_ends_but_a_pushed_one_stays():
    weekly = Configured(weekly_prices=Weekly("UTC", 7))
    file = Configured(prices=table(h1=5))
    assert prices(weekly, file) == [None, 5, None, None]
    assert after(weekly, file)[0].tariff(NOW).mean(NOW - HOUR, NOW) == 7
    assert prices(file, inputs=after(weekly)[0].with_prices(Weekly("UTC", 8), NOW)) == [8, 5, 8, 8]
