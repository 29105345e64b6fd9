"""What Home Assistant is told: by a real agent over Mosquitto, and from the real daemons on the virtual clock."""

import json

import pytest
from paho.mqtt import client as mqtt

from agent.driver.home_assistant import SettledOutlook, discovery
from tests.files import at, write_agent
from tests.processes import wait_for
from tests.system.test_driver import COMMUTE, NIGHTS

HOME = "valleyfill/depot/vehicle/van/home"
HYBRID = {"tank": "40 l", "consumption": "5 l/100km", "fuel_price": "9/l"}


def listen(processes):
    """The last payload of each topic."""
    heard = {}
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: heard.update({message.topic: message.payload})
    client.connect("127.0.0.1", processes.port)
    client.subscribe("#")
    client.loop_start()
    processes.callback(client.loop_stop)
    return heard


def test_a_refused_control_shows_and_an_entity_that_has_gone_is_withdrawn(processes):
    processes.mosquitto()
    as_hybrid = discovery("homeassistant", "depot", "van", hybrid=True)
    (tank,) = (topic for topic, config in as_hybrid.items() if config["name"] == "Set tank")
    processes.mosquitto_pub(tank, "-r", "-m", json.dumps(as_hybrid[tank]), root="")
    url = processes.broker_url
    processes.start(
        "valleyfill",
        "run",
        cwd=write_agent(processes.folder / "van", "", home_assistant={"broker": {"url": url}}).parent,
    )
    heard = listen(processes)
    wait_for(lambda: heard.get(f"{HOME}/availability") == b"online", 60, "it is available")
    later = listen(processes)
    wait_for(lambda: f"{HOME}/state" in later and len(later) > len(as_hybrid), 30, "the retained messages come")
    assert {topic for topic in later if topic.endswith("/config")} == as_hybrid.keys() - {tank}

    for control, value, words in [
        ("charge_now", "ON", "Error: charge-now: the "),
        ("level", "banana", 'Error: Level: "banana" is not a level'),
        ("level", "40", "The level is now 40%."),
    ]:
        processes.mosquitto_pub(control, "-m", value, root=f"{HOME}/set/")
        wait_for(lambda words=words: words in (json.loads(heard[f"{HOME}/state"])["answer"] or ""), 30, words)


@pytest.mark.parametrize(("config", "lack"), [({}, " short "), ({"hybrid": HYBRID}, " of fuel")], ids=["ev", "hybrid"])
def test_the_outlook_tells_of_a_lasting_lack_but_not_of_one_that_the_next_grant_ends(site, config, lack):
    site.open(at("20:00"), NIGHTS, cap_kw=10)
    car = site.add_car("car", COMMUTE, 5, **config)
    settled = SettledOutlook()

    def watch(seconds):
        """The agent's own outlook and Home Assistant's, each 5 s."""
        own = []
        shown = []
        for _ in range(seconds // 5):
            status = car.ask("status")
            own.append(lack in status["outlook"])
            shown.append(lack in settled.of(status, site.now_s))
            site.run_for(5)
        return own, shown

    assert not any(watch(40)[1])
    car.ask("leave", at="1:30 am")
    own, shown = watch(40)
    assert (own[0], own[-1], any(shown)) == (True, False, False)
    site.push("cap", '{"kw": 0}')
    own, shown = watch(60)
    assert shown[-4:] == [True] * 4
    assert shown.index(True) - own.index(True) == 6
