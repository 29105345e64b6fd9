"""The page in Chromium, Home Assistant's topics and the commands, against real processes and Mosquitto."""

import http.client
import json
import re
import time
from datetime import UTC, datetime, timedelta

import pytest
from paho.mqtt import client as mqtt
from playwright.sync_api import expect, sync_playwright

from agent.driver import client
from tests.files import price_table, write_agent, write_fleet
from tests.processes import Processes, report, run, tool, wait_for

NAME = "<img src=x onerror=alert(1)>"
TOKEN = "0123456789abcdef"
HOME = "valleyfill/depot/vehicle/van/home"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A car that waits for cheap hours. The last test ends its agent."""
    with Processes(tmp_path_factory.mktemp("home")) as home:
        home.mosquitto()
        house = home.enter_context(Processes(tmp_path_factory.mktemp("house")))
        home.house = house
        house.mosquitto()
        house.mosquitto_pub("charge_now", "-r", "-m", "ON", root=f"{HOME}/set/")
        hour_s = time.time() // 3600 * 3600
        prices = price_table({(hour_s + 3 * 3600, hour_s + 9 * 3600): 0.1}, start_s=hour_s)
        fleet = write_fleet(home.folder / "fleet", home.broker_url, prices, cap_kw=10, dashboard={"listen": "off"})
        home.start("valleyfill-fleet", "serve", "--config", fleet)
        home.wallbox = home.charger("--phases", 1, "--max-amps", 32)
        home.leave = datetime.fromtimestamp(hour_s, UTC) + timedelta(hours=12)
        home.config = write_agent(
            home.folder / "van",
            f'[[trip]]\nname = "{NAME}"\ndate = {home.leave.date()}\nleave = "{home.leave:%H:%M}"\ncharge_to = 60',
            home.broker_url,
            home.wallbox.url,
            charger={"max_amps": 32, "volts": 230},
            timezone="UTC",
            page={"listen": "127.0.0.1:0", "token_file": "token"},
            home_assistant={"broker": {"url": house.broker_url}},
        )
        home.config.with_name("token").write_text(TOKEN + "\n")
        home.agent = home.start("valleyfill", "run", "--config", home.config)
        home.url = wait_for(lambda: re.search(r"page is at (\S+)", home.agent.log.read_text()), 60, "the page")[1]
        home.state = home.config.with_name("state")
        wait_for(lambda: report("valleyfill", "status", "--config", home.config), 60, "the agent listens")
        wait_for(lambda: "cheaper" in client.ask(home.state, "status")["reason"], 90, "it has a plan")
        yield home


def test_the_page_on_a_phone_by_keyboard(home):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium", "chromium"))
        page = browser.new_page(viewport={"width": 320, "height": 700})
        wrong = []
        expect.set_options(timeout=60_000)
        page.on("pageerror", lambda error: wrong.append(error))
        page.on("request", lambda request: request.url.startswith(home.url) or wrong.append(request.url))
        page.goto(home.url)
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.locator("#answer")).to_contain_text("The car will be ready")
        expect(page.get_by_role("img", name=re.compile(r"Price: 0.1 to 0.3. Charging: \w"))).to_be_visible()
        assert (page.locator("img").count(), page.evaluate("document.documentElement.scrollWidth")) == (0, 320)
        page.keyboard.press("Tab")
        page.keyboard.type("41,5\n")
        expect(page.get_by_role("status")).to_have_text("The level is now 41.5%.")
        page.screenshot(path=home.folder / "page.png", full_page=True)
        later = f"{home.leave + timedelta(minutes=20):%H:%M}"
        page.get_by_label("Leave at").fill(later)
        page.get_by_role("button", name="Set time").press("Enter")
        expect(page.locator(".outlook")).to_contain_text(f"{later} ({NAME})")
        page.get_by_role("button", name=f"Skip {NAME}").press("Enter")
        expect(page.get_by_role("status")).to_contain_text("is skipped")
        page.get_by_role("button", name="Undo").press("Enter")
        page.get_by_role("button", name="Charge now").press("Enter")
        expect(page.get_by_role("status")).to_contain_text("more than in this stay's cheapest hours")
        expect(page.locator("#answer")).to_contain_text("Charging now, as asked.")
        assert home.wallbox.kw > 7
        assert report("valleyfill", "charge-now", "--cancel", "--config", home.config)["charge_now"] is False
        assert wrong == []


@pytest.mark.parametrize(
    ("origin", "body", "code"),
    [
        (None, "control=level&value=5", 401),
        (None, "control=token&value=wrong", 401),
        ("http://localhost:1", f"control=token&value={TOKEN}", 403),
        (None, "x" * 2000, 413),
    ],
    ids=["no token", "wrong token", "another site", "too long"],
)
def test_the_page_refuses(home, origin, body, code):
    connection = http.client.HTTPConnection(home.url.split("/")[2], timeout=30)
    connection.request("POST", "/", body, {"Origin": origin or home.url.rstrip("/")})
    assert connection.getresponse().status == code
    connection.close()


def test_check_and_status_as_a_driver_reads_them(home):
    checked = run("valleyfill", "check", "--config", home.config)
    assert checked.returncode == 0, checked.stdout
    assert f"leave at {home.leave:%H:%M} ({NAME}), charged to 60%; needs 60%." in checked.stdout
    assert re.search(r"Price +█+▃{12}█+  0.1 to 0.3", run("valleyfill", "status", "--config", home.config).stdout)


def test_home_assistant_on_a_broker_of_its_own(home):
    heard = {}
    fresh = []

    def on_message(_client, _data, message):
        heard[message.topic] = message.payload
        if not message.retain:
            fresh.append(message.topic)

    def state():
        return json.loads(heard.get(f"{HOME}/state", "{}"))

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = on_message
    client.connect("127.0.0.1", home.house.port)
    client.subscribe("#")
    client.loop_start()
    home.callback(client.loop_stop)
    wait_for(lambda: heard.get(f"{HOME}/availability") == b"online" and state(), 60, "it is available")
    client.publish("homeassistant/status", "online")
    wait_for(lambda: sum(topic.endswith("/config") for topic in fresh) >= 12, 60, "it announces again")
    configs = {topic.split("/")[3]: json.loads(heard[topic]) for topic in list(heard) if topic.endswith("/config")}
    energy = [configs["metered_kwh"][key] for key in ("device_class", "state_class", "unit_of_measurement")]
    assert energy == ["energy", "total_increasing", "kWh"]
    assert {c["value_template"][14:-3] for c in configs.values() if "state_topic" in c} <= state().keys()
    client.publish(configs["level"]["command_topic"], "many")
    client.publish(configs["level"]["command_topic"], "33.0")
    wait_for(lambda: state()["level_percent"] == pytest.approx(33, abs=0.2), 60, "the level is set")
    assert state()["ready_by"] == home.leave.isoformat()
    home.agent.kill()
    wait_for(lambda: heard[f"{HOME}/availability"] == b"offline", 60, "the will")
    alone = json.loads(run("valleyfill", "check", "--json", "--config", home.config).stdout)
    assert (alone["ok"], "knows fleet depot" in alone["broker"]["message"]) == (True, True)
