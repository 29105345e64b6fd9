import random

import pytest

from firmware_bridge.site_meters import telegram
from firmware_bridge.site_meters.measurement import Measurement, MeterError
from simulator.devices.site_meters.dsmr import Dsmr, crc16


def sealed(*rows):
    data = "\r\n".join(["/ABC5 meter", "", *rows, "!"]).encode()
    return data + b"%X\r\n" % crc16(data)


def read(data, lines):
    return [telegram.parse(frame).measurement(lines) for frame in telegram.take_frames(bytearray(data))]


def send(bench, data, seconds=0.25):
    with bench.server.lock:
        bench.meter.extra = data
    return bench.run_for(seconds)


def old_telegram(bench, age_s, amps=(0, 0, 0)):
    meter = Dsmr(lambda: amps)
    meter.advance(bench.now_s - age_s)
    return meter.telegram()


@pytest.fixture
def quiet(bench):
    """A meter that was heard, and now sends only what the test gives it."""
    bench.build("dsmr")
    bench.serve()
    bench.measured()
    bench.meter.silent = True
    return bench


def test_the_simulated_checksum_is_crc16_arc():
    assert crc16(b"123456789") == 0xBB3D


@pytest.mark.parametrize("parity_shows", [False, True])
def test_version_4_speaks_every_ten_seconds_and_has_no_volts(bench, parity_shows):
    bench.build("dsmr", version=42, parity_shows=parity_shows)
    bench.serve(pty=True)
    told = bench.run_for(31)
    assert [each.good_for_s for each in told] == [25] * 3
    assert told[-1].amps == pytest.approx(bench.amps, abs=0.1)


@pytest.mark.parametrize("parity_shows", [False, True])
def test_version_2_serves_one_line_and_errs_towards_less_room(bench, parity_shows):
    bench.amps = [18]
    bench.build("dsmr", version=22, parity_shows=parity_shows)
    bench.serve(pty=True)
    assert bench.measured(11).amps == pytest.approx([20], abs=0.1)
    bench.amps = [-11]
    assert bench.measured(10).amps == pytest.approx([-10], abs=0.1)
    with pytest.raises(MeterError, match="only the total power"):
        read(bench.meter.telegram(), lines=3)


@pytest.mark.parametrize(("version", "parity_shows"), [(50, False), (42, True), (22, True)])
def test_no_flipped_bit_and_no_lost_byte_changes_a_reading(version, parity_shows):
    meter = Dsmr(lambda: [23.4], version=version)
    meter.parity_shows = parity_shows
    whole = meter.telegram()
    (right,) = read(whole, 1)
    chance = random.Random(1)
    refused = 0
    for at, byte in enumerate(whole):
        for middle in (b"", bytes([byte ^ 1 << chance.randrange(8)])):
            try:
                assert read(whole[:at] + middle + whole[at + 1 :], 1) in ([], [right])
            except MeterError:
                refused += 1
    assert refused > len(whole)


def test_a_telegram_that_has_lost_its_checksum_is_not_taken_for_an_old_one():
    rows = ("1-3:0.2.8(42)", "1-0:1.7.0(001.00*kW)", "1-0:2.7.0(000.00*kW)")
    with pytest.raises(MeterError, match="garbled"):
        read(sealed(*rows).partition(b"!")[0] + b"!\r\n", 1)


def test_a_belgian_meter_has_fractions_of_amps_and_may_drop_zeros_from_its_checksum():
    rows = ["0-0:96.1.4(50217)", "1-0:1.7.0(00.000*kW)", "1-0:2.7.0(01.000*kW)", "1-0:31.7.0(004.21*A)"]
    short = next(data for n in range(999) if len((data := sealed(*rows, f"0-0:96.13.0(a/bcd{n})")).split(b"!")[1]) < 6)
    assert read(short, 1) == [Measurement((-4.21,), -1000, 3, (-1000,))]


def test_a_unit_that_is_not_known_gives_no_value():
    with pytest.raises(MeterError, match="no power"):
        read(sealed("1-0:1.7.0(01.000*MW)", "1-0:2.7.0(00.000*kW)", "1-0:31.7.0(004*A)"), 1)


def test_a_telegram_may_come_in_pieces_after_the_halves_of_others(quiet):
    whole = old_telegram(quiet, -1, (7, 8, 9))
    other = old_telegram(quiet, 0)
    assert send(quiet, other[200:] + other[:150] + whole[:100]) == []
    assert [told.amps for told in send(quiet, whole[100:])] == [pytest.approx((7, 8, 9), abs=0.05)]


def test_a_bad_checksum_is_a_problem(quiet):
    (told,) = send(quiet, old_telegram(quiet, -1, (7, 8, 9)).replace(b"(007*A)", b"(001*A)"))
    assert "garbled" in str(told)


def test_noise_with_no_end_takes_no_memory():
    buffer = bytearray(b"/abc" * 100_000)
    assert (telegram.take_frames(buffer), len(buffer)) == ([], 16_000)


def test_what_came_while_nobody_polled_is_dropped(quiet):
    with quiet.server.lock:
        quiet.meter.extra = old_telegram(quiet, -1)
    quiet.server.speak()
    quiet.now_s += 2
    assert quiet.run_for(0.5) == []


def test_a_burst_out_of_a_bridges_queue_is_not_believed(quiet):
    (told,) = send(quiet, b"".join(old_telegram(quiet, age_s) for age_s in (1, 0, -1)))
    assert "backlog" in str(told)


def test_telegrams_that_fall_behind_are_not_believed(quiet):
    told = [each for n in range(1, 9) for each in send(quiet, old_telegram(quiet, n), seconds=2)]
    assert [type(each) for each in told] == [Measurement] * 2 + [MeterError] * 6


def test_a_bridge_that_repeats_its_last_telegram_counts_as_silent(quiet):
    last = old_telegram(quiet, -1)
    told = [each for _ in range(5) for each in send(quiet, last, seconds=1)]
    assert [type(each) for each in told] == [Measurement, MeterError]


def test_a_meter_whose_clock_is_set_back_is_believed_again(bench):
    meter = bench.build("dsmr")
    bench.serve()
    bench.measured()
    meter.clock_ahead_s = -600
    bench.problem(10)
    bench.measured(10)
    meter.clock_ahead_s = 4000
    assert [type(told) for told in bench.run_for(3)] == [Measurement] * 3


def test_the_end_of_summer_time_is_no_lag():
    stamps = [telegram.parse(sealed(f"0-0:1.0.0({text})")).stamp_s for text in ("271031025959S", "271031020000W")]
    assert stamps[1] - stamps[0] == 1
