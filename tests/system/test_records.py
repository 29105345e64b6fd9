"""Bills against what the simulated chargers really gave."""

import csv
import sqlite3

import pytest

from aggregator.storage.records import archive, bills
from tests.files import BERLIN, at, due, iso, price_table
from tests.processes import report, run
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Clusters
from valleyfill.protocol.metering import Record, Records

CHEAP = {(at("1:00"), at("2:00")): 0.1, (at("2:00"), at("3:00")): 0.2}


def stays(site, start_s=0, end_s=1e11):
    with archive.reading(site.fleet_path.with_name("state")) as records:
        return bills.by_stay(records, start_s, end_s, BERLIN)


def send(site, vehicle, *records):
    site.publish(f"vehicle/{vehicle}/meter", codec.pack(Records("a", records)))
    site.run_for(2)


def test_a_bill_agrees_with_the_meter_across_outages_and_crashes(site):
    site.open(at("0:00"), price_table(CHEAP), cap_kw=10, fee_per_kwh=0.1, tax="50%")
    car = site.add_car("car", due(at("7:00"), 76), 40)
    site.run_until(at("1:22"))
    site.stop_fleet()
    site.run_until(at("1:38"))
    car.crash()
    site.run_for(5)
    car.start()
    site.run_until(at("2:21"))
    site.start_fleet()
    site.run_until(at("2:33"))
    car.crash()
    site.run_for(120)
    car.start()
    site.run_until(at("4:00"))
    site.stop_fleet()
    car.plug(False)
    site.run_until(at("4:10"))
    site.start_fleet()
    site.run_for(400)

    [stay] = report("valleyfill-fleet", "export", "--config", site.fleet_path)
    cost = 0.3 * car.kwh(at("1:00"), at("2:00")) + 0.45 * car.kwh(at("2:00"), at("3:00"))
    cost += 0.6 * (car.kwh() - car.kwh(at("1:00"), at("3:00")))
    assert car.kwh() > 17
    assert (stay["kwh"], stay["cost"]) == pytest.approx((car.kwh(), cost), rel=0.001)
    assert stay["cost_on_arrival"] == pytest.approx(0.6 * 10 + 0.3 * (car.kwh() - 10), rel=0.005)
    assert stay["depart"].startswith("2027-01-11T04:00")
    halves = stays(site, 0, at("1:47")) + stays(site, at("1:47"))
    assert [sum(half[key] for half in halves) for key in bills.AMOUNTS] == pytest.approx(
        [stay[key] for key in bills.AMOUNTS], abs=1e-4
    )
    done = run("valleyfill-fleet", "export", "--config", site.fleet_path, "--by", "vehicle", "--until", "2027-01-12")
    [row] = csv.DictReader(done.stdout.splitlines())
    assert (row["vehicle"], float(row["saving"])) == ("car", stay["saving"])


def test_records_wait_for_a_disk_that_fails_and_bookings_do_not(site, monkeypatch):
    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    site.open(at("0:00"), price_table({}), cap_kw=10)
    with monkeypatch.context() as patch:
        patch.setattr(archive.Archive, "add", full)
        car = site.add_car("car", due(at("0:30"), 48), 40)
        site.run_until(at("0:40"))
        assert (car.kwh() > 3.9, stays(site)) == (True, [])
        assert "Cannot write" in site.fleet_status()["headline"]
    site.run_for(20)
    assert stays(site)[0]["kwh"] == pytest.approx(car.kwh(), rel=0.001)


def test_a_repeat_counts_once_a_new_fee_spares_the_past_and_a_late_price_fills_in(site):
    site.open(at("3:00"), price_table({}, 0.2, hours=2), cap_kw=10)
    records = (
        Record(number=1, arrive_s=at("0:00"), start_s=at("0:00"), end_s=at("1:00"), kwh=5, max_w=5000),
        Record(number=2, arrive_s=at("0:00"), start_s=at("2:00"), end_s=at("3:00"), kwh=4, max_w=5000),
    )
    send(site, "van", records[0])
    send(site, "van", *records)
    site.fleet_path.write_text("fee_per_kwh = 1\n" + site.fleet_path.read_text())
    site.look_at_files(site.fleet_seat)
    assert [(s["kwh"], s["cost"], s["unpriced_kwh"], s["saving"]) for s in stays(site)] == [(9, 1, 4, None)]
    assert site.push("prices", price_table({}, 0.5, at("2:00")))["ok"]
    assert [(s["cost"], s["unpriced_kwh"]) for s in stays(site)] == [(1 + 4 * 1.5, 0)]


def test_the_fleets_own_stays_replace_the_prior_and_old_ones_are_pruned(site):
    site.open(at("12:00"), cap_kw=10, keep_days=30)
    prior = codec.unpack(site.world.retained["clusters"], Clusters)
    visits = [(at("9:00", day), at("11:00", day)) for day in range(-40, 0)]
    send(
        site,
        "van",
        *(
            Record(number=n, arrive_s=start_s, start_s=start_s, end_s=end_s, kwh=7, max_w=11_000, left=True)
            for n, (start_s, end_s) in enumerate(visits, 1)
        ),
    )
    assert len(stays(site)) == 40
    site.stop_fleet()
    site.start_fleet()
    site.run_for(5)
    assert stays(site)[0]["arrive"] == iso(at("9:00", -29))
    own = codec.unpack(site.world.retained["clusters"], Clusters)
    assert own.version != prior.version
    assert [hour for hour, share in enumerate(own.centroids[0][24:]) if share] == [9, 10]


def test_no_cell_can_become_a_formula():
    rows = [{"vehicle": name, "cost": -1.5} for name in ("=1+1", " @x", "-2+3", "van")]
    assert bills.as_csv(rows, ("vehicle", "cost")).split("\n")[1:5] == [
        f"{n},-1.500000" for n in ("'=1+1", "' @x", "'-2+3", "van")
    ]
