import pytest

from aggregator.config import read_config
from aggregator.config_meters import MAX_METERS
from aggregator.setup import placement
from aggregator.wiring.circuits import Connection
from valleyfill.model.errors import InputError

SITE = """\
fleet = "depot"
timezone = "Europe/Berlin"
export_price = -0.01
[broker]
url = "mqtt://127.0.0.1:1"
[[circuit]]
name = "main"
amps = 63
safe_amps = 16
[circuit.meter]
model = "sdm630"
url = "rtu:///dev/ttyTEST"
[[circuit]]
name = "plain"
amps = 32
[[circuit]]
name = "flat"
parent = "main"
amps = 20
lines = 1
[circuit.meter]
model = "mqtt"
l1_amps = "site/amps"
[circuit.meter.watts]
topic = "site/all"
scale = -1000
[[circuit]]
name = "roof"
amps = 40
meter = { model = "shelly-pro-3em", url = "http://127.0.0.1:2", password_file = "hunter2" }
[dimming]
url = "rtu:///dev/ttyTEST?unit=2"
coil = 16
dim_when = 0
kw = 7.56
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "fleet.toml").write_text(text)
        return read_config(tmp_path / "fleet.toml")

    return read


def test_a_site_is_read(read):
    config = read(SITE)
    figures = config.figures
    assert [circuit.safe_amps for circuit in figures.wiring.circuits.values()] == [16, None, 0, 0]
    assert (figures.export_price, figures.dims, figures.dimming_kw) == (-0.01, True, 7.56)
    sources = config.site_sources
    assert list(sources.meters) == ["main", "flat", "roof"]
    assert (sources.meters["flat"].broker, sources.meters["flat"].topics.total_watts.scale) == (None, -1000)
    assert (sources.dimming.table, sources.dimming.number, sources.dimming.dim_when) == ("coil", 16, False)


def test_an_export_price_of_zero_is_not_none(read):
    assert read(SITE.replace("-0.01", "0")).figures.export_price == 0
    figures = read(SITE.replace("export_price = -0.01", "").partition("[dimming]")[0]).figures
    assert (figures.export_price, figures.dims, figures.dimming_kw) == (None, False, None)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("safe_amps = 16", "safe_amps = 64", 9, "from 0 to the circuit's 63 A"),
        ("amps = 63", "kw = 40", 10, "has no fuse to guard"),
        ('"sdm630"', '"sdm360"', 11, 'circuit.meter.model is "sdm360". Did you mean "sdm630"?'),
        ('"sdm630"', '"sdm630"\ninvert = true', 12, "invert is not for the model sdm630"),
        ('url = "rtu:///dev/ttyTEST"', "", 10, "circuit.meter.url is missing"),
        ('"rtu:///dev/ttyTEST"', '"192.0.2.8"', 12, "names neither a host nor a serial port"),
        ('"mqtt"', '"mqtt"\nchargers = { a = "L1" }', 23, "Move it above [circuit.meter]"),
        ('"mqtt"', '"mqtt"\nl2_amps = "x"', 23, "a line that the circuit lacks"),
        ('"mqtt"', '"mqtt"\nusername = "x"', 23, "has no url beside it"),
        ('"mqtt"', '"mqtt"\nmax_age_s = 600', 23, "from 1 to 60"),
        ("lines = 1", "lines = 2", 21, "circuit.meter.l2_amps is missing"),
        ('"site/amps"', '"site/#"', 23, "no + or #"),
        ('"site/amps"', '"operator/cap"', 23, "does not begin with"),
        ('[circuit.meter.watts]\ntopic = "site/all"\nscale = -1000', "", 21, "no topic for its power"),
        ("-1000", "0", 26, "circuit.meter.watts.scale"),
        ("scale", "scael", 26, 'Did you mean "scale"?'),
        ("http://127.0.0.1:2", "http://127.0.0.1:2/rpc", 30, "has a path"),
        ("http://127.0.0.1:2", "http://admin:hunter2@127.0.0.1:2", 30, "has a login in it"),
        ("http://127.0.0.1:2", "http://admin:hunter2/x@127.0.0.1:2", 30, "has a login in it"),
        ("password_file", "password", 30, 'Did you mean "password_file"?'),
        ("password_file", "ca_file", 30, "no effect on a plain connection"),
        (
            '"shelly-pro-3em", url = "http://127.0.0.1:2", password_file = "hunter2"',
            '"dsmr", url = "tcp://x"',
            30,
            "no port",
        ),
        (
            '"shelly-pro-3em", url = "http://127.0.0.1:2", password_file = "hunter2"',
            '"sdm72", url = "rtu:///dev/ttyTEST"',
            30,
            'is that of the meter of "main" too',
        ),
        ("?unit=2", "?unit=2&baud=19200", 32, "with other line settings"),
        ('"sdm630"', '"dsmr"', 32, "a P1 cable has only one device"),
        ("coil = 16", "", 31, "names no input"),
        ("coil = 16", 'coil = 16\ntopic = "x"', 33, "has both topic and coil"),
        ("coil = 16", "coil = 1.5", 33, "a whole number"),
        ("coil = 16", 'topic = "x"', 32, "is not a broker's address"),
        ("dim_when = 0", 'dim_when = "open"', 34, "Give 1 or 0"),
        ("kw = 7.56", "kw = -1", 35, "out of range"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_shows_no_secret(read, old, new, line, words):
    assert SITE.count(old) == 1
    with pytest.raises(InputError) as refusal:
        read(SITE.replace(old, new))
    assert f"fleet.toml, line {line}: " in str(refusal.value)
    assert words in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


def test_a_secret_is_read_only_when_it_is_needed_and_its_files_name_is_never_shown(read, tmp_path):
    source = read(SITE).site_sources.meters["roof"]
    with pytest.raises(InputError, match="line 30: the file that password_file names") as refusal:
        source.secret()
    assert "hunter2" not in f"{refusal.value} {source}"
    (tmp_path / "hunter2").write_bytes(b"\xef\xbb\xbfpass word\r\n")
    assert source.secret() == "pass word"


def test_meters_are_limited(read):
    def site(count):
        meter = '[[circuit]]\nname = "c{0}"\namps = 9\nmeter = {{ model = "sdm630", url = "tcp://127.0.0.1:{0}" }}\n'
        return SITE.partition("[[")[0] + "".join(meter.format(port) for port in range(1, count + 1))

    assert len(read(site(MAX_METERS)).site_sources.meters) == MAX_METERS
    with pytest.raises(InputError, match="over 50 meters"):
        read(site(MAX_METERS + 1))


@pytest.mark.parametrize("circuit", ["main", "flat", "roof"])
def test_enrolling_on_a_metered_circuit_leaves_its_meter_whole(read, circuit):
    before = read(SITE)
    after = read(placement.edited(before.path, "van", Connection(circuit, ("L1",))))
    assert after.figures.wiring.chargers == {"van": Connection(circuit, ("L1",))}
    assert after.site_sources == before.site_sources
