"""Each option of `enrol` is checked, and reaches the vehicle's config at a later call too."""

import shutil

import pytest

import agent.config
from tests.closed_fleet import operate
from tests.power_cut import files_in
from valleyfill.model.errors import InputError

MENDED = ("--model", "alfen", "--url", "tcp://127.0.0.1:5020", "--max-kw", 11, "--capacity-kwh", 77)


@pytest.fixture
def config(tmp_path):
    operate(tmp_path / "fleet.toml", "init")
    operate(tmp_path / "fleet.toml", "enrol", "van", "--max-kw", 2.3)
    return tmp_path / "fleet.toml"


def as_the_agent_reads_it(config):
    read = agent.config.read_config(config.parent / "vehicles/van/agent.toml")
    charger = read.charger
    settings = read.settings
    return charger.model.name, charger.address.port, settings.max_amps, settings.phases, settings.battery.capacity_kwh


@pytest.mark.parametrize(
    ("vehicle", "option", "typed", "message"),
    [
        ("new", "--model", "heidelburg", 'Did you mean "heidelberg"'),
        ("van", "--model", "--help", "Use one of: .*alfen"),
        ("new", "--url", "192.0.2.7:502", "neither a host nor a serial port"),
        ("van", "--url", "rtu:///dev/ttyUSB0?boud=9600", "boud"),
        ("van", "--url", "tcp://a\nb", "control character"),
    ],
)
def test_what_the_agent_would_refuse_is_refused_and_changes_nothing(config, vehicle, option, typed, message):
    before = files_in(config.parent)
    with pytest.raises(InputError, match=f"^{option}: .*{message}"):
        operate(config, "enrol", vehicle, "--max-kw", 11, f"{option}={typed}")
    assert files_in(config.parent) == before


@pytest.mark.parametrize("meanwhile", ["nothing", "retired", "moved to the vehicle"])
def test_a_second_call_applies_its_options(config, meanwhile):
    if meanwhile == "retired":
        operate(config, "retire", "van")
    elif meanwhile == "moved to the vehicle":
        shutil.rmtree(config.parent / "vehicles/van")
    logins = config.with_name("mosquitto.passwd").read_text()
    assert "agent.toml" in operate(config, "enrol", "van", *MENDED)
    assert as_the_agent_reads_it(config) == ("alfen", 5020, 16, 3, 77)
    assert (config.with_name("mosquitto.passwd").read_text() == logins) == (meanwhile != "retired")


def test_a_later_call_does_not_put_the_defaults_back(config):
    operate(config, "enrol", "van", *MENDED)
    operate(config, "enrol", "van", "--capacity-kwh", 80)
    assert as_the_agent_reads_it(config) == ("alfen", 5020, 16, 3, 80)


def test_a_second_call_keeps_an_installers_edits_and_says_so(config):
    path = config.parent / "vehicles/van/agent.toml"
    path.write_text(path.read_text().replace("max_amps = 10", "max_amps = 8  # an old cable"))
    assert "not given max_amps = 16" in operate(config, "enrol", "van", *MENDED)
    assert (as_the_agent_reads_it(config), "# an old cable" in path.read_text()) == (("alfen", 5020, 8, 3, 77), True)
    for broken in ("[charger", "charger = 5", ""):
        path.write_text(broken)
        with pytest.raises(InputError, match=r"agent\.toml: it cannot be edited"):
            operate(config, "enrol", "van", "--max-kw", 5)


def test_what_cannot_be_checked_is_said(config):
    assert "is not checked" in operate(config, "enrol", "van", "--model", "my-box.toml")
    assert "check its spelling" in operate(config, "retire", "vna")
    assert "check its spelling" not in operate(config, "retire", "van")
