"""Circuits through the real daemons, judged by the amps that the simulated cars put on each line."""

import cmath
import itertools
import math
import re
from dataclasses import replace

import pytest

from agent.protocol.client import BookingClient
from simulator.devices.car import Car
from tests.files import at, due, price_table, write_fleet

ROTATED = {"a": "L1L2L3", "b": "L2L3L1", "c": "L3L1L2"}
ANGLES = {line: cmath.rect(1, -2 * math.pi * n / 3) for n, line in enumerate(("L1", "L2", "L3"))}
HURRY = due(at("23:00"), 100)  # more than any car can get


def circuit(amps, chargers, name="main", **keys):
    return {"name": name, "amps": amps, "chargers": chargers, **keys}


def open_site(site, *circuits, **config):
    site.open(at("22:00"), price_table({}), circuit=circuits, horizon_hours=24, **config)


def rewire(site, *circuits):
    write_fleet(site.fleet_path.parent, site.broker, price_table({}), circuit=circuits, horizon_hours=24)
    site.look_at_files(site.fleet_seat)


def add(site, name, car_phases=1, phases=3, schedule=HURRY, amps=16, model="heidelberg", **options):
    charger = {"phases": phases, "max_amps": amps} | ({"watchdog_s": 60} if model == "heidelberg" else {})
    return site.add_car(name, schedule, 20, car=Car(40, phases=car_phases), charger=charger, model=model, **options)


def history(site, wired):
    """Each time at which a current changed, with the amps then on L1, L2 and L3, summed as phasors."""
    cars = [car for car in site.cars if car.path.parent.name in wired]
    changes = [(at_s, wired[car.path.parent.name], car, amps) for car in cars for at_s, amps in car.currents]
    on_lines = {}
    for at_s, together in itertools.groupby(sorted(changes, key=lambda change: change[0]), lambda change: change[0]):
        for _, words, car, amps in together:
            lines = re.findall("L.", words)
            if "-" in words:
                between = ANGLES[lines[0]] - ANGLES[lines[1]]
                current = sum(amps) * between / abs(between)
                on_lines[car] = {lines[0]: current, lines[1]: -current}
            else:
                on_lines[car] = {line: each * ANGLES[line] for line, each in zip(lines, amps, strict=False)}
        yield at_s, [round(abs(sum(each.get(line, 0) for each in on_lines.values())), 2) for line in ANGLES]


def amps_now(site, wired):
    return [(0, [0, 0, 0]), *history(site, wired)][-1][1]


def seconds_over(site, wired, limit, from_s=0, of=max):
    steps = itertools.pairwise([*history(site, wired), (site.now_s, None)])
    return sum(max(0, end_s - max(start_s, from_s)) for (start_s, amps), (end_s, _) in steps if of(amps) > limit)


def booked(site, name="main"):
    row = next(row for row in site.fleet_status()["circuits"] if row["circuit"] == name)
    return {each["what"]: each["booked"] for each in row["limits"]}


@pytest.mark.parametrize(("phases", "words"), [(3, "L1L2L3"), (1, "L1"), (1, "L1L2L3"), (3, "unknown")])
def test_g1_one_phase_cars_on_the_same_line_share_its_fuse(site, phases, words):
    open_site(site, circuit(16, dict.fromkeys("abc", words)), cap_kw=12)
    cars = [add(site, name, phases=phases) for name in "abc"]
    site.run_until(at("22:20"))
    on_l1 = dict.fromkeys("abc", "L1L2L3")
    assert seconds_over(site, on_l1, 16) == 0
    assert sum(car.kwh() for car in cars) > 0.9 * 4 / 3


def test_rotated_boxes_put_one_phase_cars_on_all_three_lines(site):
    open_site(site, circuit(16, ROTATED))
    for name in ROTATED:
        add(site, name)
    site.run_until(at("22:12"))
    assert amps_now(site, ROTATED) == [16, 16, 16]
    assert booked(site) == {"L1": 16, "L2": 16, "L3": 16}
    assert seconds_over(site, ROTATED, 16) == 0


def test_a_car_that_has_used_three_phases_keeps_them_in_later_stays_too(site):
    wired = {"fickle": "L1L2L3", "other": "L2"}
    open_site(site, circuit(16, wired))
    fickle = add(site, "fickle", schedule=due(at("22:50"), 100))
    site.run_for(200)
    other = add(site, "other", phases=1)
    site.run_for(60)
    assert amps_now(site, wired) == [16, 16, 0]
    fickle.switch_phases(3)
    site.run_for(60)
    first_return_s = seconds_over(site, wired, 16)
    assert 0 < first_return_s <= 60 / 3 + 2  # a listed exception: one poll, and the reaction of the car

    def on_one_phase_and_back():
        other.plug(False)
        site.run_for(60)
        fickle.switch_phases(1)
        site.run_for(200)
        other.plug(True)
        site.run_for(60)
        assert amps_now(site, wired) == [16, 0, 0]
        fickle.switch_phases(3)
        site.run_for(30)

    on_one_phase_and_back()
    fickle.plug(False)
    other.plug(False)
    fickle.car.phases = 1
    fickle.stop()
    fickle.start()
    site.run_for(30)
    fickle.plug(True)
    on_one_phase_and_back()
    assert seconds_over(site, wired, 16) == first_return_s


def test_with_the_aggregator_down_a_new_car_does_not_get_the_last_ones_line(site):
    wired = {"box": "L1L2L3", "other": "L2"}
    open_site(site, circuit(32, wired))  # so that one line's watts would start a car on three
    box = add(site, "box", amps=32)
    site.run_for(200)
    add(site, "other", phases=1, amps=32)
    site.run_for(60)
    assert amps_now(site, wired) == [32, 32, 0]
    site.stop_fleet()
    box.plug(False)
    site.run_for(20)
    box.car = Car(40, phases=3)
    box.plug(True)
    site.run_for(120)
    box.crash()
    box.start()
    site.run_for(120)
    assert amps_now(site, wired) == [0, 32, 0]
    site.start_fleet()
    site.run_for(60)
    assert seconds_over(site, wired, 32) == 0


def test_a_parent_limits_its_circuits_and_the_short_cars_are_told_which_is_full(site):
    left = {"a": "L1L2L3", "b": "L2L3L1"}
    right = {"c": "L3L1L2"}
    below = {"parent": "main"}
    open_site(site, circuit(25, {}), circuit(10, left, "left", **below), circuit(32, right, "right", **below))
    cars = {"a": add(site, "a", car_phases=3)}
    site.run_for(30)
    cars |= {name: add(site, name, car_phases=3) for name in "cb"}
    site.run_for(330)
    assert (amps_now(site, left), amps_now(site, left | right)) == ([10] * 3, [25] * 3)
    assert seconds_over(site, left, 10) == seconds_over(site, left | right, 25) == 0
    status = site.fleet_status()
    assert [(row["circuit"], row["percent"]) for row in status["circuits"]] == [
        ("left", 100),
        ("main", 100),
        ("right", 47),
    ]
    rows = {row["vehicle"]: row for row in status["vehicles"]}
    assert rows["c"]["trouble"].endswith("kWh short, first for Mon 11 Jan 23:00; circuit main is full")
    assert (rows["c"]["circuit"], rows["c"]["lines"]) == ("right", "L3L1L2")
    assert 'The circuit "main" is full' in cars["c"].ask("status")["warnings"][0]
    assert re.match('The circuit "(left|main)" leaves no room', cars["b"].ask("status")["reason"])


def test_one_phase_cars_keep_the_unbalance_and_a_three_phase_car_is_not_held_back(site):
    wired = {"a": "L1", "b": "L1", "even": "L1L2L3"}
    open_site(site, circuit(63, wired, unbalance_amps=20))
    even = add(site, "even", car_phases=3, amps=32)
    site.run_for(200)
    for name in "ab":
        add(site, name, phases=1)
    site.run_for(300)
    assert even.kw == 24
    assert amps_now(site, wired)[0] >= 32 + 16
    assert seconds_over(site, wired, 20, of=lambda amps: max(amps) - min(amps)) == 0


def test_chargers_between_lines_add_up_as_phasors(site):
    wired = {"a": "L1-L2", "b": "L2-L3", "c": "L3-L1"}
    open_site(site, circuit(28, wired))
    cars = [add(site, name, phases=1) for name in wired]
    site.run_for(60)
    assert [car.kw for car in cars] == [4, 4, 4]  # as plain sums, two of 16 A would not fit a line
    rewire(site, circuit(24, wired))
    edited_s = site.now_s
    site.run_for(120)
    assert 22 < max(amps_now(site, wired)) <= 24
    assert seconds_over(site, wired, 28) == seconds_over(site, wired, 24, edited_s + 10) == 0


@pytest.mark.parametrize(("model", "left_amps"), [("relay", 16), ("alfen", 6)])
def test_what_a_charger_gives_without_its_agent_has_room_on_its_lines(site, model, left_amps):
    wired = {"stubborn": "L1L2L3", "other": "L2L3L1"}
    open_site(site, circuit(25, wired))
    stubborn = add(site, "stubborn", car_phases=3, model=model, schedule=due(at("7:00", 1), 30))
    site.run_for(60)
    assert stubborn.kw == 12
    stubborn.crash()
    other = add(site, "other", car_phases=3, amps=32)
    site.run_until(at("22:50"))
    assert stubborn.box.outlet.amps == left_amps
    assert other.box.outlet.amps == 25 - left_amps
    assert seconds_over(site, wired, 25) == 0


def test_a_reserve_that_a_circuit_has_no_room_for_names_that_circuit(site):
    open_site(site, circuit(63, {}), circuit(10, {"relay": "L1"}, "shed", parent="main"))
    relay = add(site, "relay", phases=1, model="relay")
    site.run_for(60)
    assert relay.kwh() == 0
    assert 'The circuit "shed" has no such room' in relay.ask("status")["reason"]


def test_an_edit_is_followed_in_mid_charge_and_a_broken_one_is_not(site):
    wired = {"a": "L1", "b": "L1"}
    open_site(site, circuit(16, {"a": "L1", "b": "L2"}))
    for name in wired:
        add(site, name, phases=1)
    site.run_for(60)
    assert amps_now(site, wired) == [32, 0, 0]
    rewire(site, circuit(16, wired))
    mended_s = site.now_s + 10
    site.run_for(60)
    assert amps_now(site, wired) == [16, 0, 0]

    rewire(site, circuit(63, wired, parent="main"))
    assert re.search(r"fleet.toml, line \d+: circuit.parent makes a loop.*last good", site.fleet_status()["headline"])
    site.stop_fleet()
    site.start_fleet()
    site.run_for(60)
    assert "makes a loop" in site.fleet_status()["headline"]
    assert (booked(site)["L1"], seconds_over(site, wired, 16, mended_s)) == (16, 0)

    rewire(site, circuit(32, wired))
    site.run_for(60)
    assert amps_now(site, wired) == [32, 0, 0]


def test_circuits_can_be_added_to_a_running_fleet(site):
    wired = dict.fromkeys("ab", "L1L2L3")
    open_site(site, cap_kw=24)
    for name in wired:
        add(site, name)
    site.run_for(200)
    assert amps_now(site, wired) == [32, 0, 0]
    rewire(site, circuit(16, wired))
    edited_s = site.now_s
    site.run_for(120)
    assert amps_now(site, wired) == [16, 0, 0]
    assert seconds_over(site, wired, 16, edited_s + 10) == 0


def test_an_upgraded_agent_learns_of_the_circuits_from_a_grant_that_it_holds_already(site, monkeypatch):
    open_site(site, circuit(16, {"old": "L1L2L3"}))
    with monkeypatch.context() as as_released:
        apply = BookingClient.apply
        as_released.setattr(BookingClient, "apply", lambda client, grant: apply(client, replace(grant, phases=None)))
        old = add(site, "old", car_phases=3)
        site.run_for(30)
        assert old.kw == 0
        old.stop()
    old.start()
    site.run_for(30)
    assert old.kw == 12


def test_an_exceeded_line_is_named_and_so_is_a_vehicle_that_does_not_fit_its_wiring(site):
    open_site(site, circuit(32, {"silent": "L2", "wide": "L3"}))
    silent = add(site, "silent", phases=1)
    add(site, "wide", plugged=False)
    add(site, "stray", plugged=False)
    site.run_for(30)
    silent.crash()
    site.run_for(5)
    rewire(site, circuit(4, {"silent": "L2", "wide": "L3"}))
    status = site.fleet_status()
    said = " ".join(status["warnings"])
    assert "hold more than a circuit allows: main L2 (16 of 4 A)" in said
    assert ("over the cap" in said, status["over_cap_kw"], status["has_cap"]) == (False, 0, False)
    assert "No circuit names stray." in said
    assert "wide has more phases than" in said
    assert "release 0.1" not in said
    assert site.push("cap", '{"kw": 1}')["ok"]
    assert site.fleet_status()["has_cap"]
