"""`init --fuse`, and how `enrol` puts a vehicle on a circuit."""

import pytest
from click.testing import CliRunner

import agent.config
from aggregator.cli import cli
from aggregator.commands import setup
from aggregator.config import read_config
from aggregator.wiring.circuits import Circuit
from tests.closed_fleet import operate
from tests.power_cut import files_in
from valleyfill.model.errors import InputError

NO_LINE = "A cap in kW protects no single line"
GARAGE = """
[[circuit]]  # behind the house
name = "garage"
parent = "main"
amps = 16
chargers = { bike = "L3" }  # by the door

[dashboard]
listen = "off"
"""


@pytest.fixture
def config(tmp_path):
    return tmp_path / "fleet.toml"


def wired(config):
    chargers = read_config(config).figures.wiring.chargers
    return {vehicle: (each.circuit, each.text) for vehicle, each in chargers.items()}


def with_garage(config):
    operate(config, "init", "--fuse", 25)
    config.write_text(config.read_text() + GARAGE)


@pytest.mark.parametrize(
    ("options", "typed", "fuse", "cap_kw"),
    [
        (["--fuse", "25"], "", (3, 25), None),
        (["--fuse", "1 \N{MULTIPLICATION SIGN} 40 A"], "", (1, 40), None),
        (["--fuse", "2X100", "--cap-kw", "20"], "", (2, 100), 20),
        (["--cap-kw", "20"], "", None, 20),
        (["--json"], "", None, 11),
        ([], "3x35A\n", (3, 35), None),
        ([], "\n22\n", None, 22),
    ],
)
def test_init_takes_the_fuse_and_asks_only_where_it_has_no_limit(config, monkeypatch, options, typed, fuse, cap_kw):
    monkeypatch.setattr(setup, "_has_terminal", lambda: True)
    done = CliRunner().invoke(cli, ["init", *options, "--config", str(config)], input=typed, catch_exceptions=False)
    assert (done.exit_code, done.output.count("?"), NO_LINE in done.output) == (0, typed.count("\n"), not fuse)
    figures = read_config(config).figures
    assert figures.cap_kw == cap_kw
    assert figures.wiring.circuits == ({"main": Circuit("main", amps=fuse[1], lines=fuse[0])} if fuse else {})


@pytest.mark.parametrize("typed", ["25x3", "3x", "11 kW", "3", "", "3x3x25"])
def test_init_refuses_what_is_no_fuse(config, typed):
    with pytest.raises(InputError, match=r"^--fuse: .* 1x40 for one"):
        operate(config, "init", "--fuse", typed)
    assert not config.exists()


def test_on_one_line_enrol_needs_no_option(config):
    operate(config, "init", "--fuse", "1x40")
    assert 'on the circuit "main", wired L1.' in operate(config, "enrol", "van")
    assert wired(config) == {"van": ("main", "L1")}
    assert agent.config.read_config(config.parent / "vehicles/van/agent.toml").settings.phases == 1
    with pytest.raises(InputError, match='van is on L2, but "main" has only L1'):
        operate(config, "enrol", "van", "--lines", "L2")


def test_enrol_writes_and_moves_a_vehicle_and_keeps_the_rest_of_the_file(config):
    with_garage(config)
    assert "It is on no circuit" in operate(config, "enrol", "van.7")
    operate(config, "enrol", "van.7", "--circuit", "main", "--lines", "l2l3l1")
    operate(config, "enrol", "van.7", "--max-kw", 11)
    operate(config, "enrol", "car", "--circuit", "garage", "--lines", "L1-L2")
    assert wired(config) == {"van.7": ("main", "L2L3L1"), "car": ("garage", "L1-L2"), "bike": ("garage", "L3")}
    assert "again with --lines L2L3L1" in operate(config, "enrol", "van.7", "--circuit", "garage")
    operate(config, "enrol", "bike", "--circuit", "main", "--lines", "L1")
    assert wired(config) == {"van.7": ("garage", "unknown"), "car": ("garage", "L1-L2"), "bike": ("main", "L1")}
    assert all(words in config.read_text() for words in ("# behind the house", "# by the door", 'listen = "off"'))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--circuit", "garge"], '--circuit: .*Did you mean "garage"'),
        (["--lines", "L1"], "--lines: the fleet has several circuits"),
        (["--circuit", "main", "--lines", "L4"], "--lines: .*is not a wiring"),
    ],
)
def test_a_wrong_circuit_or_wiring_changes_nothing(config, options, message):
    with_garage(config)
    before = files_in(config.parent)
    with pytest.raises(InputError, match=message):
        operate(config, "enrol", "van", *options)
    assert files_in(config.parent) == before


def test_with_no_circuits_enrol_leaves_the_config_alone(config):
    operate(config, "init")
    before = config.read_text()
    assert "circuit" not in operate(config, "enrol", "van").replace(str(config.parent), "")
    with pytest.raises(InputError, match="has no circuit"):
        operate(config, "enrol", "van", "--lines", "L1")
    assert config.read_text() == before
