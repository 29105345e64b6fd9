"""The operator's page in Chromium, and the commands beside it, against real processes and Mosquitto."""

import base64
import contextlib
import functools
import http.server
import json
import re
import socket
import ssl
import subprocess
import threading
import time
import urllib.error
import urllib.request

import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from aggregator.config import read_config
from aggregator.dashboard.view import View
from aggregator.operator.envelope import Envelope
from benchmarks.dashboard import fleet_of
from tests.files import due, price_table, write_agent, write_fleet
from tests.processes import Processes, report, run, tool, wait_for
from valleyfill.model.errors import InputError

HOSTILE = '<img src=x onerror="document.title=`hacked`">'
PATIENT = {"timeout": 60_000}


def hourly(price):
    return price_table({}, price, start_s=time.time() // 3600 * 3600, hours=48)


def serve(processes, folder, circuits=(), **dashboard):
    dashboard = {"listen": "127.0.0.1:0"} | dashboard
    config = write_fleet(folder, processes.broker_url, hourly(0.3), cap_kw=10, dashboard=dashboard, circuit=circuits)
    process = processes.start("valleyfill-fleet", "serve", "--config", config)
    url = wait_for(lambda: re.search(r"dashboard is at (\S+)", process.log.read_text()), 60, "the page starts")[1]
    return config, url, process


def get(url, method="GET", context=None, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    try:
        with opener.open(urllib.request.Request(url, headers=headers, method=method), timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """One aggregator, and one car that is in a hurry."""
    with Processes(tmp_path_factory.mktemp("fleet")) as processes:
        processes.mosquitto()
        processes.config, processes.url, _ = serve(processes, processes.folder / "fleet")
        processes.box = processes.charger("--phases", 1, "--max-amps", 16)
        schedule = due(time.time() + 3600, 100)
        agent = write_agent(
            processes.folder / "van",
            schedule,
            processes.broker_url,
            processes.box.url,
            charger={"max_amps": 16, "volts": 230},
        )
        processes.start("valleyfill", "run", "--config", agent)
        wait_for(lambda: processes.box.kw, 90, "the car charges")
        yield processes


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium", "chromium"))


@pytest.fixture
def page(browser, fleet):
    """On a phone. It may load nothing from elsewhere, and raise no error."""
    with browser.new_context(viewport={"width": 375, "height": 740}) as context:
        page = context.new_page()
        wrong = []
        page.on("pageerror", lambda error: wrong.append(error))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or wrong.append(request.url))
        page.goto(fleet.url, **PATIENT)
        yield page
        assert wrong == []


def test_the_page_shows_trouble_sets_a_cap_and_follows_the_commands(page, fleet):
    expect(page.locator("#headline")).to_have_text("Needs attention. 1 of 1 vehicles will be short.", **PATIENT)
    expect(page.locator("#vehicles tr")).to_contain_text(re.compile("kWh short, first for .*, charging"), **PATIENT)
    expect(page.locator("#load-chart .legendtext")).to_have_text(["Booked", "Metered", "Cap"], **PATIENT)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.fill("[name=kw]", "2,5")
    page.click("text=Who would be short?")
    expect(page.locator("#cap-form output")).to_contain_text("van (", **PATIENT)
    assert fleet.box.kw > 3
    page.click("text=Set the cap")
    expect(page.locator("#cap")).to_have_text("2.5 kW", **PATIENT)
    expect(page.locator("#pushes")).to_contain_text("All have confirmed", **PATIENT)
    assert 0 < fleet.box.kw <= 2.5
    shed = report("valleyfill-fleet", "cap", "set", "1.5", "--config", fleet.config)
    assert (shed["shed_kw"] > 0, shed["unconfirmed"], fleet.box.kw <= 1.5) == (True, [], True)
    assert report("valleyfill-fleet", "cap", "show", "--config", fleet.config)[0]["source"].startswith("a push by")
    assert report("valleyfill-fleet", "cap", "clear", "--config", fleet.config)["ok"]
    expect(page.locator("#cap")).to_have_text("10 kW", **PATIENT)
    assert "on the dashboard" in report("valleyfill-fleet", "pushes", "--config", fleet.config)[0]["by"]


def test_prices_are_previewed_and_questioned_before_they_are_used(page, fleet):
    def upload(content):
        page.set_input_files("[name=file]", {"name": "spot.csv", "mimeType": "text/csv", "buffer": content.encode()})
        page.click("button:text('Preview')")

    def tariff():
        return json.loads(get(f"{fleet.url}view")[1])["prices"]["tariff"]["y"][-1]

    said = page.locator("#price-form output")
    upload(hourly(250))
    expect(said).to_contain_text("Check the unit", **PATIENT)
    expect(page.locator("#use-prices")).to_have_text("Use them all the same")
    upload(hourly(250).replace("price", "RRP"))
    expect(said).to_contain_text("spot.csv: it does not say in what unit", **PATIENT)
    page.fill("[name=unit]", "EUR/MWh")
    page.click("button:text('Preview')")
    expect(said).to_contain_text("48 prices", **PATIENT)
    expect(page.locator("#preview-chart")).to_be_visible()
    assert tariff() == 0.3
    page.click("#use-prices")
    wait_for(lambda: tariff() == 0.25, 60, "the prices are in use")


def test_the_command_asks_before_it_pushes_doubtful_prices(fleet, tmp_path):
    (tmp_path / "old.csv").write_text(
        "Start;Preis (ct/kWh)\n24.12.2020 18:00;31,5\n24.12.2020 19:00;-2\n24.12.2020 21:00;9\n"
    )
    shown = run("valleyfill-fleet", "prices", "show", tmp_path / "old.csv", "--timezone", "Europe/Berlin").stdout
    assert re.search(r"18:00 CET +0.3150 +\|#+\n", shown)
    assert "no price from Thu 24 Dec 20:00 until Thu 24 Dec 21:00" in shown
    push = ("valleyfill-fleet", "prices", "push", tmp_path / "old.csv", "--config", fleet.config)
    refused = run(*push, stdin=subprocess.DEVNULL)
    assert (refused.returncode, "All of its times are past" in refused.stderr) == (2, True)
    assert report(*push, "--yes")["ok"]


def test_hostile_names_stay_text(page, fleet):
    fleet.mosquitto_pub("operator/cap", "-m", Envelope(f"kw\n{HOSTILE}", by=HOSTILE).payload().decode())
    expect(page.locator("#pushes")).to_contain_text(f"by {HOSTILE}, refused", **PATIENT)
    page.set_input_files("[name=file]", {"name": HOSTILE, "mimeType": "text/csv", "buffer": b"nothing"})
    page.click("button:text('Preview')")
    expect(page.locator("#price-form output")).to_contain_text(HOSTILE, **PATIENT)
    # The aggregator admits no such vehicle, but the page does not count on that.
    view = json.loads(get(f"{fleet.url}view")[1])
    view["vehicles"][0]["vehicle"] = HOSTILE
    view["headline"] = HOSTILE
    page.route("**/view?*", lambda route: route.fulfill(json=view))
    expect(page.locator("#vehicles")).to_contain_text(HOSTILE, **PATIENT)
    assert (page.locator("img").count(), "hacked" in page.title()) == (0, False)


def test_another_site_cannot_post(page, fleet, tmp_path):
    (tmp_path / "index.html").write_text(
        f'<form method="post" action="{fleet.url}cap?kw=0"><button>Win</button></form>'
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        for options in ({"mode": "no-cors"}, {"headers": {"X-Valleyfill": "1"}}):
            page.evaluate(
                "([url, more]) => fetch(url, {method: 'POST', ...more}).catch(() => {})",
                [f"{fleet.url}cap?kw=0", options],
            )
        page.click("button")
        expect(page.locator("body")).to_contain_text("Only the page itself may post", **PATIENT)
        other.shutdown()
    assert get(f"{fleet.url}cap?kw=0", "POST", **{"X-Valleyfill": "1", "Origin": "null"})[0] == 403
    assert get(f"{fleet.url}view", Host="rebound.example")[0] == 403
    assert report("valleyfill-fleet", "status", "--config", fleet.config)["cap_kw"] > 0


def test_metrics_and_health(fleet):
    families = text_string_to_metric_families(get(f"{fleet.url}metrics")[1])
    samples = {family.name: sum(sample.value for sample in family.samples) for family in families}
    assert (samples["valleyfill_vehicles"], samples["valleyfill_short_vehicles"]) == (1, 1)
    assert get(f"{fleet.url}health") == (200, '{"ok":true}')


def test_a_login_over_tls_and_a_port_in_use(processes, tmp_path):
    with pytest.raises(InputError, match="beyond loopback, with no login"):
        read_config(write_fleet(tmp_path, processes.broker_url, cap_kw=1, dashboard={"listen": "0.0.0.0:8470"}))
    (tmp_path / "secret").write_text("correct horse\n")
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test -addext"
    subprocess.run([tool("openssl", "openssl"), *make.split(), "subjectAltName=IP:127.0.0.1"], cwd=tmp_path, check=True)
    _, url, _ = serve(processes, tmp_path, password_file="secret", cert_file="cert", key_file="key")
    context = ssl.create_default_context(cafile=tmp_path / "cert")

    def code(path, login=""):
        headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}
        return get(url + path, context=context, **headers)[0]

    assert [code("view"), code("metrics", "operator:wrong"), code("view", "operator:correct horse")] == [401, 401, 200]
    assert code("health") == 503  # no broker runs
    assert [code("view", f"operator:{n}") for n in range(12)][-1] == 429

    processes.mosquitto()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        config = write_fleet(
            tmp_path / "second", processes.broker_url, cap_kw=1, fleet="other", dashboard={"listen": listen}
        )
        second = processes.start("valleyfill-fleet", "serve", "--config", config)
        wait_for(lambda: "There are no prices" in second.log.read_text(), 60, "it starts")
        wait_for(lambda: report("valleyfill-fleet", "cap", "set", "5", "--config", config), 60, "it takes a push")
    assert "No dashboard on" in second.log.read_text()


def test_idle_connections_shut_nobody_out(fleet):
    port = int(fleet.url.split(":")[2].strip("/"))
    with contextlib.ExitStack() as stack:
        for _ in range(150):
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        assert get(f"{fleet.url}health")[0] == 200


def test_the_fullest_of_many_circuits_are_shown_on_the_page_in_the_metrics_and_in_the_terminal(browser, processes):
    circuits = [{"name": "main", "amps": 25, "kw": 15, "unbalance_amps": 20}]
    circuits += [{"name": f"bay {n}", "parent": "main", "amps": 32} for n in range(998)]
    circuits.append({"name": HOSTILE, "parent": "main", "amps": 10, "chargers": {"van": "L2"}})
    processes.mosquitto()
    config, url, _ = serve(processes, processes.folder / "fleet", circuits)
    box = processes.charger("--phases", 1, "--max-amps", 16)
    schedule = due(time.time() + 3600, 100)
    charger = {"max_amps": 16, "volts": 230}
    agent = write_agent(processes.folder / "van", schedule, processes.broker_url, box.url, charger=charger)
    processes.start("valleyfill", "run", "--config", agent)
    wait_for(lambda: box.kw, 90, "the car charges")
    with browser.new_context(viewport={"width": 375, "height": 740}) as context:
        page = context.new_page()
        page.goto(url, **PATIENT)
        cards = page.locator("#circuits > div")
        expect(cards.first).to_contain_text(f"{HOSTILE}fed by mainL10 of 10 AL210 of 10 AL30 of 10 A", **PATIENT)
        expect(cards.nth(1)).to_contain_text("power2.3 of 15 kWunbalance10 of 20 A")
        expect(page.locator("#circuits-shown")).to_contain_text("The 12 fullest of 1000")
        expect(page.locator("#vehicles tr")).to_contain_text(f"circuit {HOSTILE} is full", **PATIENT)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert len(get(f"{url}view")[1]) < 30_000
    families = {family.name: family.samples for family in text_string_to_metric_families(get(f"{url}metrics")[1])}
    amps = {tuple(sorted(each.labels.values())): each.value for each in families["valleyfill_circuit_booked_amperes"]}
    assert (amps["L2", "main"], amps["L1", "main"], len(amps)) == (10, 0, 3 * 100 + 1)
    assert [each.value for each in families["valleyfill_circuit_limit_watts"]] == [15_000]
    text = run("valleyfill-fleet", "status", "--config", config).stdout
    assert re.search(r"L2 25 A +10.0 A +10.0 A", text)
    assert "And 990 more circuits" in text


def test_the_page_of_a_large_fleet_is_small_and_starts_with_trouble():
    view = View(fleet_of(1000).snapshot())
    first = view.page("", 0)
    assert len(json.dumps(first)) < 30_000
    assert all(row["trouble"] for row in first["vehicles"])
    assert [row["vehicle"] for row in view.page("VAN-999", 500)["vehicles"]] == ["van-999"]
