"""A user's own profile, and the wiring in agent.toml."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from agent.config import read_config
from tests.files import at, due, write_agent
from valleyfill.model.errors import InputError

MANUAL = Path(__file__).parents[3] / "docs" / "profiles.md"


def example():
    return re.search(r"```toml\n(format.*?)```", MANUAL.read_text(), re.DOTALL)[1]


def load(folder, text, **options):
    path = write_agent(folder / "car", "", charger={"model": "./my-box.toml"}, **options)
    path.with_name("my-box.toml").write_text(text)
    return read_config(path)


def test_the_manuals_example_drives_its_charger(site, tmp_path):
    site.open(at("22:01"), cap_kw=3)
    (tmp_path / "my-box.toml").write_text(example())
    car = site.add_car("car", due(at("23:00"), 100), 0, charger={"model": "../my-box.toml"})
    site.run_for(20)
    assert car.kw == 3


def test_a_profile_can_change_one_scale_of_a_model(tmp_path):
    text = 'format = 1\nbase = "phoenix-em-cp"\n[registers]\npower_w = { table = "input", address = 120, type = "i32" }'
    model = load(tmp_path, text).charger.model
    assert (model.unit, model.profile.readings["power_w"].scale, len(model.profile.currents_amps)) == (180, 1, 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "line 1: format is not 1"),
        ("address = 261", "adress = 261", 'registers.setpoint_amps.adress is not a known key. Did you mean "address"?'),
        ("address = 261", "address = 70000", "registers.setpoint_amps.address is 70000"),
        ("address = 261", 'address = "__import__(1)"', "registers.setpoint_amps.address is"),
        ("address = 261, scale = 0.1", "address = 261, scale = 0.0001", "registers.setpoint_amps.scale"),
        ("address = 261, scale = 0.1", "address = 261, scale = nan", "registers.setpoint_amps.scale"),
        ("address = 261", 'table = "input", address = 261', "cannot be written"),
        ("setpoint_amps =", "# setpoint_amps =", "registers.setpoint_amps is missing"),
        ("plugged = [4, 5]", "plugged = [4, 6]", "states.charging has 6"),
        ("watchdog =", "# watchdog =", "watchdog.seconds is missing"),
        ("address = 261", "optional = true, address = 261", "registers.setpoint_amps.optional is true"),
        ("address = 5 }", "address = 5, optional = true }", "registers.state.optional is true"),
        ("address = 5 }", 'address = 5, or_table = "coil" }', "registers.state.or_table is 'coil'"),
        ("address = 257", "if_missing = 0, address = 257", "registers.timeout_s.if_missing is not a known key"),
        ("value = 4", "value = 4, mask = 4", "startup.mask needs a stored"),
        ("startup = [{", "heartbeat = [{ optional = true,", "heartbeat.optional is not a known key"),
        ("unit = 1", "variants = [{ address = 4, least = 1 }]", "variants.refuse or no_meter"),
        ("value = 4", "value = -4", "startup.value"),
        ("startup = [", 'startup = ["enable", ', "startup is 'enable'"),
    ],
)
def test_a_wrong_profile_is_refused_with_its_key(tmp_path, old, new, message):
    assert old in example()
    with pytest.raises(InputError, match=rf"my-box\.toml.*{re.escape(message)}"):
        load(tmp_path, example().replace(old, new))


def test_a_meter_on_the_chargers_line_needs_a_unit_id_of_its_own(tmp_path):
    port = "rtu:///dev/ttyUSB0"
    with pytest.raises(InputError, match=r"meter\.url has the charger's unit id"):
        load(tmp_path, example(), url=port, meter={"model": "sdm630", "url": port})
    charger = load(tmp_path, example(), url=port, meter={"model": "sdm630", "url": f"{port}?unit=2"}).charger
    assert charger.meter[1].line == charger.address.line


def test_a_meter_behind_the_chargers_gateway_has_its_framing(tmp_path):
    host = "tcp://127.0.0.1:8899"
    meter = {"model": "sdm630", "url": f"{host}?unit=2"}
    assert load(tmp_path, example(), url=f"{host}?framing=rtu", meter=meter).charger.meter[1].transparent
    with pytest.raises(InputError, match=r"meter\.url has another framing"):
        load(tmp_path, example(), url=host, meter=meter | {"url": f"{host}?unit=2&framing=rtu"})


@pytest.mark.parametrize(("model", "driver"), [("openevse", "openevse.driver"), ("alfen", "modbus.driver")])
def test_only_the_configured_driver_is_imported(tmp_path, model, driver):
    code = """
import importlib.util, pathlib, sys, agent.cli, agent.daemon
agent.daemon.open_charger(agent.cli.read_config(pathlib.Path(sys.argv[1])).charger, float)
drivers = "modbus.driver", "openevse.driver", "modbus.abl_ascii", "modbus.eastron_meter", "elm327"
print(*(name for name in drivers if f"firmware_bridge.{name}" in sys.modules))
assert all(importlib.util.find_spec(f"firmware_bridge.{name}") for name in drivers)
"""
    path = write_agent(tmp_path / "car", "", charger={"model": model})
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).split() == [driver]
