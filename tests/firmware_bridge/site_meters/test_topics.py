import pytest

from firmware_bridge.site_meters.dimming import SignalTopic, TopicSignal
from firmware_bridge.site_meters.measurement import MeterError, Signal
from firmware_bridge.site_meters.topic_meter import MeterTopics, TopicMeter, TopicValue


def value(topic, key="", scale=1, max_age_s=5):
    return TopicValue(topic, key, scale, max_age_s)


def amps_in(payload, key="", scale=1):
    meter = TopicMeter(MeterTopics((value("a", key, scale),), (), value("w")), 0)
    meter.take("w", b"100", False, 0)
    meter.take("a", payload, False, 0)
    return meter.poll(0)


@pytest.mark.parametrize(
    ("payload", "key", "scale", "amps"),
    [
        (b"12.5", "", 1, 12.5),
        (b"\xef\xbb\xbf -3\r\n", "", 1, -3),
        (b'"007.50"', "", 1, 7.5),
        (b"+4", "", -1, -4),
        (b"0", "", 1, 0),
        (b'{"em:0": {"a": [1, 2500]}}', "em:0.a.1", 0.001, 2.5),
        (b'{"1-0:31.7.0": "4"}', "1-0:31.7.0", 1, 4),
    ],
)
def test_a_value_is_found(payload, key, scale, amps):
    assert amps_in(payload, key, scale).amps == (amps,)


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"unavailable",
        b"unknown",
        b"null",
        b"NaN",
        b"nan",
        b"-Infinity",
        b"true",
        b"1,234",
        b"1e999",
        b"9" * 5000,
        b"\xff",
    ],
    ids=lambda payload: repr(payload[:12]),
)
def test_what_is_no_number_is_never_zero(payload):
    assert "has no number" in str(amps_in(payload))
    assert "has no number under the key x" in str(amps_in(b'{"x": %s}' % payload, "x"))


def test_a_value_out_of_range_or_json_with_no_key_names_its_fix():
    assert "check its scale" in str(amps_in(b"65535"))
    assert "give the value's key" in str(amps_in(b'{"x": 1}'))
    assert isinstance(amps_in(b"1" + b" " * 70_000), MeterError)


def test_each_value_ages_apart():
    meter = TopicMeter(MeterTopics((value("a1"), value("a2", max_age_s=8)), (value("w1"), value("w2")), None), 0)

    def hear(at_s, **payloads):
        for topic, payload in payloads.items():
            meter.take(topic, payload, False, at_s)
        return meter.poll(meter.due_s)

    assert hear(0, a1=b"10", w1=b"2300", w2=b"-900") is None
    first = hear(1, a2=b"4")
    assert (first.amps, first.power_w, first.good_for_s) == ((10, -4), 1400, 4)
    assert hear(4.5, a1=b"11", w1=b"2500", w2=b"-900").good_for_s == 4.5
    assert meter.due_s == 9
    assert "nothing has come on a2 for 8 s" in str(hear(9, a1=b"11", w1=b"2500", w2=b"-900"))
    assert hear(10, a2=b"5").amps == (11, -5)


def test_a_retained_value_is_not_used_and_spoils_no_live_one():
    meter = TopicMeter(MeterTopics((value("a"),), (), value("a", scale=230)), 0)
    meter.take("a", b"1", True, 0)
    assert "only a retained message" in str(meter.poll(meter.due_s))
    meter.take("a", b"20", False, 6)
    meter.take("a", b"1", True, 6)
    assert (meter.poll(6).amps, meter.poll(6).power_w) == ((20,), 4600)


@pytest.mark.parametrize(
    ("payload", "dim_when", "signal"),
    [
        *((payload, True, Signal(True)) for payload in (b"1", b"ON", b"true", b"True\n", b'"on"', b"1.0")),
        *((payload, True, Signal(False)) for payload in (b"0", b"off", b"false")),
        (b"0", False, Signal(True)),
        (b'{"active": true, "limit_w": 4200}', False, Signal(True, 4200)),
        (b'{"active": true, "limit_w": 0}', True, Signal(True, 0)),
        (b'{"active": true, "limit_w": null}', True, Signal(True)),
        (b'{"active": false, "limit_w": -1}', True, Signal(False)),
        *((payload, True, None) for payload in (b"", b"2", b"NaN", b"unavailable", b"{}", b'{"active": null}', b"[1]")),
        *((b'{"active": true, "limit_w": %s}' % limit, True, None) for limit in (b"-1", b"NaN", b'"4.2 kW"')),
    ],
)
def test_a_dimming_message(payload, dim_when, signal):
    reader = TopicSignal(SignalTopic("t", dim_when), 0)
    reader.take("t", payload, True, 0)
    told = reader.poll(0)
    assert told == signal if signal else isinstance(told, MeterError)
