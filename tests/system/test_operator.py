"""What an operator sees: pushes, restarts, and rubbish on the wire."""

import random
import shutil
from dataclasses import replace

import msgpack
import pytest

from tests.files import at, due, iso, price_table, unwritable_ledger
from tests.samples import REQUEST
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Hello, Holdings, Prices, Stamp

HURRIED = due(at("23:59"), 100)


@pytest.fixture
def car(site):
    site.open(at("22:00"), price_table({}), cap_kw=10)
    car = site.add_car("car", HURRIED)
    site.run_for(20)
    assert car.kw == 10
    return car


def test_a_cap_for_a_period_is_kept_from_its_first_second(site, car):
    result = site.push("cap", f'{{"kw": 4, "start": "{iso(at("22:30"))}", "end": "{iso(at("22:50"))}"}}')
    assert result["ok"]
    site.run_until(at("22:51"))
    assert site.peak_kw(at("22:30"), at("22:50")) == 4
    assert (site.peak_kw(at("22:29"), at("22:30")), car.kw) == (10, 10)


def test_a_wrong_push_is_answered_and_changes_nothing(site, car):
    result = site.push("cap", "time,kw\n2027-01-11T22:00+01:00,0\n2027-01-11T23:00+01:00,lots\n")
    site.run_for(10)
    assert (result["ok"], car.kw) == (False, 10)
    assert 'line 3: kw is "lots"' in result["message"]


def test_the_latest_word_wins_and_a_restart_alone_changes_nothing(site, car):
    site.publish("operator/cap", b'{"kw": 2}', retain=True)
    site.push("cap", '{"kw": 5}')
    site.stop_fleet()
    site.start_fleet()
    site.run_for(30)
    assert (site.fleet_status()["cap_kw"], car.kw, len(car.runs())) == (5, 5, 1)
    config = site.fleet_path.read_text()
    site.fleet_path.write_text(config.replace("cap_kw = 10", "cap_kw = 7"))
    site.look_at_files(site.fleet_seat)
    assert car.kw == 7
    site.fleet_path.write_text(config.replace("cap_kw = 10", "cap_kw = -1"))
    site.look_at_files(site.fleet_seat)
    status = site.fleet_status()
    assert status["cap_kw"] == 7
    assert "The last good input stays in use" in status["warnings"][0]


def test_past_the_end_of_a_cap_table_its_last_days_lowest_value_holds(site):
    (site.folder / "cap.csv").write_text(
        f"time,kw\n{iso(at('0:00', -2))},1\n{iso(at('0:00', -1))},3\n{iso(at('12:00', -1))},9\n"
    )
    site.open(at("22:00"), cap="../cap.csv")
    assert site.fleet_status()["cap_kw"] == 3


@pytest.mark.parametrize("lost", ["file deleted", "file damaged", "old copy restored"])
def test_a_lost_ledger_learns_what_an_absent_vehicle_holds(site, lost):
    site.open(at("22:00"), cap_kw=10)
    state = site.fleet_path.with_name("state")
    backup = shutil.copytree(state, site.folder / "backup")
    first = site.add_car("first", HURRIED)
    site.run_for(20)
    first.stop()
    site.stop_fleet()
    shutil.rmtree(state)
    if lost != "file deleted":
        shutil.copytree(backup, state)
    if lost == "file damaged":
        for path in state.glob("ledger*"):
            path.write_bytes(b"rubbish" * 1000)
    second = site.add_car("second", HURRIED)
    site.start_fleet()
    site.run_for(60)
    first.start()
    site.run_for(60)
    assert first.kw + second.kw == 10 == site.peak_kw()
    assert state.joinpath("ledger.sqlite.damaged-1").exists() == (lost == "file damaged")


def test_a_silent_car_keeps_its_power_until_the_operator_releases_it(site, car):
    waiting = site.add_car("waiting", HURRIED)
    site.run_for(10)
    assert not site.fleet_seat.daemon.answer({"command": "release", "vehicle": "car"})["ok"]
    car.stop()
    site.run_for(600)
    assert waiting.kw == 0
    assert site.fleet_seat.daemon.answer({"command": "release", "vehicle": "car"})["ok"]
    site.run_for(10)
    assert waiting.kw == 10


def test_a_cap_below_what_a_silent_car_holds_is_shown_with_its_size(site, car):
    car.stop()
    site.push("cap", '{"kw": 4}')
    assert site.fleet_status()["over_cap_kw"] == 6


def test_nothing_is_granted_that_is_not_on_disk(site):
    site.open(at("22:00"), cap_kw=10)
    with unwritable_ledger(site.fleet_seat.daemon):
        car = site.add_car("car", HURRIED)
        site.run_for(60)
        assert car.trace == []
    site.run_for(40)
    assert car.kw == 10


def test_no_payload_on_any_topic_stops_a_daemon(site, car):
    dice = random.Random(0)
    cluster = car.ask("status")["cluster"]
    topics = [
        "clusters",
        f"prices/{cluster}",
        "operator/prices",
        "operator/cap",
        "vehicle/car/grant",
        "vehicle/../status",
    ]
    topics += [f"vehicle/stranger/{leaf}" for leaf in ("request", "status", "online")]
    for topic in topics:
        for payload in (b"\xc1", b"\x91" * 5000, b"[" * 5000, b'{"kw": 1e999}', b"\xff\xfe\0", dice.randbytes(300)):
            site.publish(topic, payload)

    def mangled(value):
        if isinstance(value, dict) and value:
            key = dice.choice(list(value))
            return value | {key: mangled(value[key])}
        if isinstance(value, list) and value and dice.random() < 0.8:
            return [mangled(value[0]), *value[1:]]
        return dice.choice([0, 1, -1, 1e-300, 1e10, 9e14, 10**14, float("inf"), None, "", [], {}, True])

    needs = Needs(site.now_s, 0, 50, (Stay(at("01:00", 1), at("07:00", 1), 20),))
    samples = {topic: site.world.retained[topic] for topic in topics[:2]}
    samples["vehicle/stranger/status"] = site.world.retained["vehicle/car/status"]
    site.publish("vehicle/stranger/request", codec.pack(Hello("x", 1, Holdings())))
    for seq in range(1, 250):
        fleet = site.fleet_seat.daemon.snapshot()
        (stamp,) = [car.stamp for car in fleet.cars if (car.vehicle, car.installation) == ("stranger", "x")]
        firm = {fleet.grid.slot_at(fleet.utc_s) + 20: 3680}
        request = replace(
            REQUEST, installation="x", seq=seq, basis=stamp, needs=needs, limits=Limits(1380, 3680), firm=firm
        )
        for topic, payload in (samples | {"vehicle/stranger/request": codec.pack(request)}).items():
            fields = mangled(msgpack.unpackb(payload))
            if topic.endswith("status"):
                fields["holdings"] = {"stamp": mangled({"epoch": 0, "revision": 0})}
            site.publish(topic, msgpack.packb(fields | ({"seq": seq} if "seq" in fields else {})))
        site.run_for(5)
        site.fleet_status()
        car.ask("status")
    site.stop_fleet()
    site.start_fleet()
    site.run_for(30)
    assert not list(site.fleet_path.with_name("state").glob("*damaged*"))
    assert (car.kw, len(car.runs()), site.fleet_status()["cap_kw"]) == (10, 1, 10)
    assert Stamp() < stamp


@pytest.mark.parametrize(("policy", "steered"), [("rolling", False), ("adjusted", True)])
def test_the_papers_policy_puts_each_clusters_own_term_in_its_price(site, policy, steered):
    (site.folder / "history.csv").write_text(
        f"arrive,depart,kwh,max_kw\n{iso(at('18:00', -3))},{iso(at('7:00', -2))},9,7"
    )
    site.open(at("12:00"), price_table({}), cap_kw=10, history="../history.csv", policy=policy)
    prices = codec.unpack(site.world.retained["prices/0"], Prices)
    assert prices.adjusted[30] == (pytest.approx(0.1, abs=0.15) if steered else pytest.approx(0.3, abs=0.01))
