"""A driver's controls and notices, through the real daemons on the virtual clock."""

import http.server
import json
import threading

import pytest

from agent.driver.notices import notifier
from agent.driver.notices.timing import Cause, NoticeTiming
from simulator.devices.car import Car
from tests.files import at, due, iso, price_table
from tests.system.test_driver import COMMUTE, NIGHTS, SLOW_POLLS, come_back, drive_off

NOTIFY = {"url": "json://127.0.0.1:1"}


@pytest.fixture
def sent(monkeypatch):
    """In place of apprise, which has a test of its own below."""
    texts = []

    def send(_urls, _title, deliveries):
        texts.extend(text for text, _ in deliveries)
        return len(deliveries), ""

    monkeypatch.setattr(notifier, "send", send)
    return texts


def restart(car):
    car.stop()
    car.start()


def test_charge_now_takes_spare_room_until_cancelled_or_unplugged(site):
    site.open(at("20:00"), NIGHTS, cap_kw=6)
    car = site.add_car("car", due(at("07:00", 1), 60), 40)
    site.run_for(10)
    assert car.ask("charge-now")["extra_cost"] == pytest.approx(30 * (0.3 - 0.1))
    site.run_for(15)
    restart(car)
    site.run_for(15)
    assert (car.kw, car.ask("status")["reason"], car.ask("status")["shortfall_kwh"]) == (
        6,
        "Charging now, as asked.",
        0,
    )
    car.ask("charge-now", on=False)
    site.run_for(15)
    assert car.kw == 0
    car.ask("charge-now")
    site.run_for(15)
    assert car.kw == 6
    car.plug(False)
    site.run_for(60)
    assert "not plugged in" in car.ask("charge-now")["refused"]
    car.plug(True)
    site.run_for(15)
    assert (car.kw, car.ask("plan")["slots"][0]["start"]) == (0, iso(at("02:00", 1)))


def test_a_departure_is_moved_skipped_and_put_back(site):
    site.open(at("20:00"), NIGHTS, cap_kw=10)
    car = site.add_car("car", COMMUTE, 20)
    site.run_for(10)
    assert car.ask("leave", at="1:30 am")["next_departure"] == iso(at("01:30", 1))
    site.run_for(15)
    assert car.kw == 10
    assert car.ask("skip")["changes"] == ["The trip of Tue 12 Jan 07:30 is skipped."]
    assert "no longer the next" in car.ask("skip", departure=iso(at("01:30", 1)))["refused"]
    restart(car)
    site.run_for(15)
    assert (car.kw, car.ask("status")["next_departure"]) == (0, iso(at("07:30", 2)))
    assert car.ask("leave", at="23:30")["message"] == "Mon 11 Jan 23:30 is an extra departure."
    assert car.ask("undo")["next_departure"] == iso(at("07:30", 1))


def test_a_slow_car_starts_early_enough_on_its_next_stay(site):
    site.open(at("20:00"), price_table({(at("06:00", 1), at("07:00", 1)): 0.1}), cap_kw=10)
    car = site.add_car("car", due(at("07:00", 1), 80), 0, car=Car(50, max_amps=20), charger=SLOW_POLLS)
    site.run_until(at("20:20"))
    drive_off(site, car, at("20:21"))
    come_back(site, car, at("20:25"))
    car.ask("soc", percent=60)
    site.run_for(30)
    last_hour = [slot for slot in car.ask("plan")["slots"] if slot["price"] == 0.1]
    assert sum(slot["kwh"] for slot in last_hour) == pytest.approx(5, abs=0.3), "not the charger's 10 kWh"


def test_a_hybrid_burns_fuel_where_that_is_cheaper_and_is_told_to_fill_up(site, sent):
    site.open(at("05:55"), price_table({(at("06:00"), at("07:00")): 0.2}, usual=0.5), cap_kw=3)
    hybrid = {"tank": "40 l", "consumption": "5 l/100km", "fuel_price": "1.60/l"}
    car = site.add_car("car", COMMUTE, 0, charger=SLOW_POLLS, hybrid=hybrid, notify=NOTIFY)
    car.ask("fuel", percent=25)
    site.run_until(at("07:20"))
    status = car.ask("status")
    assert car.kwh() == car.kwh(at("06:00"), at("07:00")) == pytest.approx(3, abs=0.1)
    assert (status["shortfall_kwh"], status["reason"][:15]) == (0, "Fuel is cheaper")
    assert "will burn about 1.8 l" in status["outlook"]
    assert [text[:38] for text in sent] == ["Fill the tank: the trip of Tue 12 Jan "]
    drive_off(site, car, at("07:21"))
    site.stop_fleet()
    assert come_back(site, car, at("17:50"))["tank_percent"] == pytest.approx(100 * (10 - 1.77) / 40, abs=0.2)


def test_a_reminder_to_plug_in_comes_once_and_is_taken_back(site, sent):
    site.open(at("17:40"), NIGHTS, cap_kw=10)
    car = site.add_car("car", COMMUTE, 40, plugged=False, charger=SLOW_POLLS, notify=NOTIFY)
    site.run_until(at("17:54"))
    assert sent == []
    site.run_until(at("18:00"))
    restart(car)
    site.run_until(at("18:50"))
    # The unchecked trip of 10 kWh may have taken 16.
    assert [text[:68] for text in sent] == ["Plug the car in by Tue 12 Jan 05:54 at the latest: it needs 16.0 kWh"]
    car.plug(True)
    site.run_for(300)
    assert sent[1:] == [f"No longer so: {sent[0]}"]


def test_notices_of_a_shortfall_a_sleeping_car_a_broken_edit_and_a_lost_fleet(site, sent):
    site.open(at("20:00"), price_table({}), cap_kw=20)
    short = site.add_car("short", due(at("21:00"), 80), 20, charger=SLOW_POLLS, notify=NOTIFY)
    site.add_car("asleep", due(at("07:00", 1), 80), 20, car=Car(0, 40), charger=SLOW_POLLS, notify=NOTIFY)
    site.run_for(60)
    assert [text[:45] for text in sent] == ["At Mon 11 Jan 21:00 the car will have 40%, 20"]
    short.path.with_name("schedule.toml").write_text("[[trip")
    site.look_at_files(short.seat)
    site.stop_fleet()
    short.ask("soc", percent=10)
    site.run_until(at("20:40"))
    parts = ["last good schedule", "may be asleep", "fleet is out of reach"]
    assert [sum(part in text for text in sent) >= 1 for part in parts] == [True] * 3
    assert sum("kWh short" in text for text in sent) == 1, sent
    site.run_until(at("21:01"))
    short.plug(False)
    site.run_for(200)
    assert not any(text.startswith("No longer so: At Mon") for text in sent), "it did leave short"


def test_a_shortfall_is_not_taken_back_because_the_car_stops_at_an_unknown_level(site, sent):
    site.open(at("20:00"), price_table({}), cap_kw=20)
    car = site.add_car("car", due(at("22:00"), 78), car=Car(2, max_amps=40), charger=SLOW_POLLS, notify=NOTIFY)
    site.run_until(at("21:50"))
    status = car.ask("status")
    assert (status["ready"], status["level_source"]) == (None, "car")
    assert sent[0].startswith("At Mon 11 Jan 22:00 the car will have")
    assert f"No longer so: {sent[0]}" not in sent
    car.ask("soc", percent=100)
    site.run_for(300)
    assert f"No longer so: {sent[0]}" in sent


def test_a_notice_is_tried_again_until_it_arrives_and_a_flicker_is_not_told():
    notices = NoticeTiming()
    causes = {"charger": Cause("It is silent.", 0)}
    deliveries = notices.due(causes, 0)
    assert notices.due(causes, 30) == [], "one is on its way"
    notices.on_sent(deliveries, 0, 30)
    assert (notices.due(causes, 60), notices.due(causes, 90)) == ([], deliveries)
    notices.on_sent(deliveries, 1, 90)
    assert [notices.due(now, at_s) for now, at_s in [({}, 100), (causes, 160), ({}, 230)]] == [[]] * 3


def test_apprise_delivers_to_a_real_server():
    got = []

    class NoticeReceiver(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            got.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), NoticeReceiver) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        urls = ["nothing://secret", f"json://127.0.0.1:{server.server_port}"]
        delivered, problem = notifier.send(urls, "van", [("<b>Plug in</b>", False)])
    assert (delivered, got[0]["title"], got[0]["message"]) == (1, "van", "<b>Plug in</b>")
    assert problem.startswith("apprise does not know URL 1")


def test_the_longer_an_errand_lasts_the_more_it_may_have_used(site, sent):
    site.open(at("19:00"), NIGHTS, cap_kw=10)
    car = site.add_car("car", COMMUTE, 60, charger=SLOW_POLLS, notify=NOTIFY)
    site.run_for(60)
    car.plug(False)
    site.run_until(at("20:45"))
    assert sent == []
    site.run_until(at("22:15"))
    assert [text[:32] for text in sent] == ["Plug the car in when it is back:"]
