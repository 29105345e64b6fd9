"""The link against a real Mosquitto, behind a proxy that takes a broker's liberties."""

import gc
import time
from pathlib import Path

import pytest

from tests.broker_proxy import BrokerProxy
from tests.processes import wait_for
from valleyfill.protocol import subscriptions
from valleyfill.protocol.link_events import Connected, Disconnected, Publish, Received, Refused, Subscribing
from valleyfill.runtime import mqtt_link
from valleyfill.runtime.broker_config import Broker

ROOT = "valleyfill/depot/"


@pytest.fixture
def proxy(processes, monkeypatch):
    monkeypatch.setattr(mqtt_link, "_RETRY_S", (0.05, 0.2))
    monkeypatch.setattr(subscriptions, "_FIRST_PAUSE_S", 0.05)
    processes.mosquitto(f"listener {processes.port} 127.0.0.1\nallow_anonymous true\nmax_packet_size 2000\n")
    return processes.enter_context(BrokerProxy(processes.port))


def connect(proxy, topics=("a", "b"), **options):
    events = []
    made = mqtt_link.MqttLink(
        mqtt_link.Login(Broker("127.0.0.1", proxy.port), "depot", "x", topics, **options), events.append
    )
    proxy.callback(made.close)
    return made, events


def reasons(events):
    return [event.reason for event in events if isinstance(event, Disconnected)]


def test_a_refused_filter_is_named_and_asked_for_until_it_is_granted(proxy, processes):
    processes.mosquitto_pub("b", "-r", "-m", "kept")
    proxy.refused = {"/b"}
    _, events = connect(proxy)
    wait_for(lambda: proxy.asked.count(ROOT + "b") >= 3, 20, "it asks again")
    assert events == [Subscribing(), Refused((ROOT + "b",), blocking=True)]
    proxy.refused = set()
    wait_for(lambda: len(events) == 5, 20, "all is in place")
    assert set(events[2:]) == {Refused(), Connected(), Received("b", b"kept", retained=True)}
    assert proxy.asked.count(ROOT + "a") == 1


@pytest.mark.parametrize("how", ["optional", "outside", "later"])
def test_a_refused_optional_filter_holds_nothing_up(proxy, processes, how):
    proxy.refused = {"/c"}
    made, events = connect(
        proxy, **{"optional": {"optional": ["c"]}, "outside": {"outside": [ROOT + "c"]}}.get(how, {})
    )
    wait_for(lambda: Connected() in events, 20, "it connects")
    if how == "later":
        made.subscribe("c")
    wait_for(lambda: Refused((ROOT + "c",), blocking=False) in events, 20, "the refusal is told")
    proxy.refused = set()
    wait_for(lambda: events[-1] == Refused(), 20, "it is granted")
    processes.mosquitto_pub("c", "-m", "heard")
    wait_for(lambda: events[-1] == Received("c", b"heard"), 20, "it hears")


def test_a_subscription_that_is_never_answered_is_asked_for_again(proxy, monkeypatch):
    monkeypatch.setattr(subscriptions, "_ANSWER_WITHIN_S", 0.2)
    proxy.unanswered = {"/b"}
    _, events = connect(proxy)
    wait_for(lambda: Refused((ROOT + "a", ROOT + "b"), blocking=True) in events, 20, "the silence is told")
    proxy.unanswered = set()
    wait_for(lambda: events[-1] == Connected(), 20, "it connects")


def test_retained_messages_may_come_before_the_answer(proxy, processes):
    processes.mosquitto_pub("a", "-r", "-m", "early")
    proxy.suback_delay_s = 1.0
    _, events = connect(proxy)
    wait_for(lambda: Connected() in events, 20, "it connects")
    assert events == [Subscribing(), Received("a", b"early", retained=True), Connected()]


def test_an_optional_filter_that_makes_the_broker_hang_up_is_left_out(proxy, processes):
    proxy.hung_up_on = {"car/soc"}
    made, events = connect(proxy, optional=["c"], outside=["car/soc"])
    wait_for(lambda: Refused(("car/soc",)) in events and events[-1] == Connected(), 20, "it gives the filter up")
    made.flush(20)
    processes.mosquitto_pub("c", "-m", "heard")
    wait_for(lambda: events[-1] == Received("c", b"heard"), 20, "the others work")
    assert "without answering a subscription to" in reasons(events)[0]


def test_a_message_that_the_broker_hangs_up_on_is_not_sent_again(proxy):
    made, events = connect(proxy)
    wait_for(lambda: Connected() in events, 20, "it connects")
    made.publish(Publish("big", bytes(3000)))
    wait_for(lambda: events.count(Connected()) == 2, 20, "it connects again")
    made.publish(Publish("a", b"small"))
    wait_for(lambda: events[-1] == Received("a", b"small"), 20, "it works")
    assert proxy.published == [ROOT + "big", ROOT + "a"]
    assert [f"3000 bytes, on {ROOT}big" in reason for reason in reasons(events)] == [True]


def test_a_broker_that_falls_silent_is_reported_as_that_and_leaves_nothing_to_wait_for(proxy, monkeypatch):
    monkeypatch.setattr(mqtt_link, "_KEEPALIVE_S", 1)
    made, events = connect(proxy)
    wait_for(lambda: Connected() in events, 20, "it connects")
    proxy.silent = True
    made.subscribe("c")
    made.publish(Publish("stale", b""))
    wait_for(lambda: reasons(events), 20, "the keep-alive runs out")
    proxy.silent = False
    wait_for(lambda: events.count(Connected()) == 2, 20, "it connects again")
    assert set(reasons(events)) == {"the broker stopped answering: check the network"}
    wait_for(lambda: proxy.asked.count(ROOT + "c") == 1, 20, "the lost subscription is made again")
    assert (made._unacknowledged, proxy.published) == (0, [])


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        pytest.param(b"\x20\x02\x00\x01", "does not speak MQTT 3.1.1", id="another version"),
        pytest.param(b"\x20\x02\x00\x03", "refused the login: Server unavailable", id="unavailable"),
        pytest.param(b"\x20\x02\x00\x00\x90\x03\x00\x01\x63", "", id="a SUBACK with an unknown code"),
        pytest.param(b"\x20\x02\x00\x00\x90\x01\x00", "", id="a SUBACK that is cut short"),
        pytest.param(b"\xf0\x00", "does not speak MQTT 3.1.1", id="no such packet"),
    ],
)
def test_no_answer_of_a_broker_ends_the_link(proxy, answer, said):
    proxy.in_place_of_connack = answer
    _, events = connect(proxy)
    wait_for(lambda: len(reasons(events)) >= 2, 20, "it tries again")
    assert said in reasons(events)[0]
    assert Connected() not in events
    proxy.in_place_of_connack = None
    wait_for(lambda: Connected() in events, 20, "it connects")


def test_old_connections_leave_no_socket_open(proxy):
    """The aggregator collects garbage rarely."""
    proxy.in_place_of_connack = b"\x20\x02\x00\x05"
    gc.disable()
    proxy.callback(gc.enable)
    before = len(list(Path("/proc/self/fd").iterdir()))
    connect(proxy)
    while proxy.connections < 12:
        time.sleep(0.05)
    assert len(list(Path("/proc/self/fd").iterdir())) - before < 12


def test_a_new_will_takes_the_place_of_the_old_one_which_is_never_sent(proxy, processes):
    heard = []
    direct = mqtt_link.Login(Broker("127.0.0.1", processes.port), "depot", "listener", ["will"])
    proxy.callback(mqtt_link.MqttLink(direct, heard.append).close)
    link, events = connect(proxy, will=Publish("will", b"old"))
    wait_for(lambda: Connected() in events and Connected() in heard, 20, "both connect")
    link.set_will(Publish("will", b"new"))
    wait_for(lambda: events.count(Connected()) == 2, 20, "it logs in again")
    proxy.hang_up()
    wills = wait_for(lambda: [event for event in heard if isinstance(event, Received)], 20, "a will comes")
    assert wills == [Received("will", b"new")]
