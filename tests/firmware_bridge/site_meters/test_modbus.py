import concurrent.futures
import contextlib

import pytest

from firmware_bridge.site_meters.buses import Buses
from firmware_bridge.site_meters.dimming import Contact
from firmware_bridge.site_meters.measurement import Signal, outcome
from firmware_bridge.site_meters.models import PolledMeter, modbus_address, open_device
from simulator.devices.site_meters.contact import DimmingContact
from simulator.devices.site_meters.eastron import FirstSdm72, Sdm630


@pytest.mark.parametrize("base", [0, 40000, 50000])
def test_sunspec_is_found_at_each_base(bench, base):
    bench.build("sunspec", base=base)
    bench.serve()
    assert bench.measured(0.5).amps == pytest.approx(bench.amps)


def test_sunspec_is_found_on_a_device_that_hangs_up_at_the_other_bases(bench):
    meter = bench.build("sunspec", base=0)
    read = meter.read

    def touchy(function, first, count):
        if first >= 40000:
            raise ConnectionResetError
        return read(function, first, count)

    meter.read = touchy
    bench.serve()
    assert bench.measured(1.5).amps == pytest.approx(bench.amps)


def test_each_sunspec_poll_is_one_request_whose_scale_factors_may_differ(bench):
    meter = bench.build("sunspec")
    bench.serve()
    bench.measured()
    read = meter.read
    requests = []
    meter.read = lambda *request: requests.append(request) or read(*request)
    # A scale factor of -1 is all ones, which other devices send for "no value".
    for amps in (0.5, 45, 450, 4500):
        bench.amps = [amps, -amps, amps]
        assert bench.measured(0.5).amps == pytest.approx(bench.amps)
    assert len(requests) == 4


def test_sunspec_follows_a_switch_from_integers_to_floats(bench):
    meter = bench.build("sunspec")
    bench.serve()
    bench.measured()
    meter.floats = True
    assert bench.measured(0.5).amps == pytest.approx(bench.amps)


def test_a_sunspec_scale_factor_that_is_absent_gives_no_current(bench):
    meter = bench.build("sunspec")
    registers = meter.read_holding()
    model_at = next(address for address, word in registers.items() if (word, registers[address + 1]) == (203, 105))
    meter.read_holding = lambda: registers | {model_at + 6: 0x8000}
    bench.serve()
    assert "no current for L1" in bench.problem()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"has_meter": False}, "no meter among its models: add the meter's unit id"),
        ({"base": 30000}, "no SunSpec registers"),
        ({"read": lambda _, first, count: [0x5375, 0x6E53] if first == 40000 else [1, 0]}, "no meter among"),
        ({"read": lambda _, first, count: [0x5375, 0x6E53] if first == 40000 else [1, 0xFFF0]}, "no meter among"),
    ],
)
def test_a_chain_with_no_meter_is_a_problem(bench, settings, words):
    bench.build("sunspec", **settings)
    bench.serve()
    assert words in bench.problem(0.5)


def test_the_first_sdm72_is_named_as_unfit(bench):
    bench.build("sdm72")
    bench.meter = FirstSdm72(lambda: bench.amps)
    bench.serve()
    assert "first SDM72D-M has no currents" in bench.problem(0.5)


def test_meters_and_a_contact_share_one_serial_line_from_several_threads(bench):
    first = Sdm630(lambda: [1, 1, 1])
    second = Sdm630(lambda: [2, 2, 2])
    contact = DimmingContact()
    second.unit = 2
    contact.unit = 3
    first.neighbours = (second, contact)
    url = bench.enter_context(bench.server.on_pty(first))
    setups = [PolledMeter("sdm630", modbus_address(f"{url}&unit={unit}"), 3) for unit in (1, 2)]
    setups.append(Contact(modbus_address(f"{url}&unit=3"), "discrete", 0, dim_when=False))
    buses = Buses()
    devices = [bench.enter_context(contextlib.closing(open_device(each, buses, lambda: 0))) for each in setups]
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        told = list(pool.map(lambda device: [outcome(device) for _ in range(3)], devices))
    assert [[each.amps[0] for each in polls] for polls in told[:2]] == [[1] * 3, [2] * 3]
    assert told[2] == [Signal(True)] * 3


@pytest.mark.parametrize(("table", "number"), [("discrete", 0), ("coil", 16)])
def test_a_contact_is_read_from_its_own_table(bench, table, number):
    contact = DimmingContact()
    address = modbus_address(bench.enter_context(bench.server.on_tcp(contact)))

    def read(number):
        with contextlib.closing(open_device(Contact(address, table, number, True), Buses(), lambda: 0)) as reader:
            return outcome(reader)

    assert read(number) == Signal(False)
    contact.closed = True
    assert read(number) == Signal(True)
    assert "7: check its manual, and count from 0" in str(read(7))
