"""The [[circuit]] sections of fleet.toml."""

import pytest

from aggregator.config import read_config
from aggregator.operator.caps_and_prices import Inputs
from aggregator.wiring.circuits import MAX_CIRCUITS, MAX_DEPTH, Circuit, Connection
from valleyfill.model.errors import InputError
from valleyfill.model.tables import Span, Table

TOP = 'fleet = "depot"\ntimezone = "UTC"\nbroker.url = "mqtt://127.0.0.1:1"\n'
SITE = """\
[[circuit]]
name = "main"
amps = 63
unbalance_amps = 20
chargers = { van-07 = "L1L2L3", bay-4 = "L1-L2" }

[[circuit]]
name = "garage"
parent = "main"
kw = 22
[circuit.chargers]
# bike = "L1"
van-08 = "l2 l3 l1"
bike = "L3"
"van.09" = "unknown"
"""


def read(tmp_path, circuits):
    (tmp_path / "fleet.toml").write_text(TOP + circuits)
    return read_config(tmp_path / "fleet.toml").figures


def chain(length):
    return "".join(f'[[circuit]]\nname = "c{n}"\nparent = "{f"c{n - 1}" * (n > 0)}"\namps = 9\n' for n in range(length))


def test_circuits_and_their_chargers_are_read(tmp_path):
    wiring = read(tmp_path, SITE).wiring
    assert list(wiring.path("garage")) == [Circuit("garage", "main", kw=22), Circuit("main", "", 63, None, 20)]
    assert wiring.chargers == {
        "van-07": Connection("main", ("L1", "L2", "L3")),
        "bay-4": Connection("main", ("L1", "L2"), between_lines=True),
        "van-08": Connection("garage", ("L2", "L3", "L1")),
        "bike": Connection("garage", ("L3",)),
        "van.09": Connection("garage"),
    }


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("amps = 63", 'parent = "garage"\namps = 63', 6, 'a loop: "main", fed by "garage", fed by "main"'),
        ('parent = "main"', 'parent = "garage"', 12, 'a loop: "garage", fed by "garage"'),
        ('parent = "main"', 'parent = "Main"', 12, 'no circuit is called. Did you mean "main"'),
        ('name = "garage"', 'name = "main"', 11, "line 5. Give each a name of its own"),
        ('name = "garage"', "", 10, "name is missing"),
        ('bike = "L3"', 'bay-4 = "L3"', 17, 'bay-4 is on the circuit "main" already'),
        ("bay-4 =", "van-07 =", 8, "Duplicate"),
        ('bike = "L3"', 'bike = "L3L3"', 17, 'the wiring of bike is "L3L3". Give the lines'),
        ('bike = "L3"', "bike = 3", 17, 'the wiring of bike is "3"'),
        ('"L1-L2"', '"L1-L2-L3"', 8, "the wiring of bay-4"),
        ('"van.09"', "van.09", 18, "A name with a dot goes in quotes"),
        ('"van.09"', '"van 09"', 18, "is not a vehicle's name"),
        ('{ van-07 = "L1L2L3", bay-4 = "L1-L2" }', '["van-07"]', 8, "Write it like chargers = {"),
        ("kw = 22", "", 10, 'the circuit "garage" has neither amps nor kw'),
        ("amps = 63", "", 4, "neither amps nor kw"),
        ("amps = 63", 'amps = "3x63"', 6, "the amps of one line"),
        ("amps = 63", "amps = nan", 6, "out of range"),
        ("amps = 63", "amps = 63\nlines = 4", 7, "Give 1, 2 or 3"),
        ("kw = 22", "kw = 22\nlines = 2", 17, 'van-08 is on L3, but "garage" has only L1 and L2'),
        ('chargers = { van-07 = "L1L2L3", bay-4 = "L1-L2" }', "lines = 1", 16, '"garage" has only L1.'),
        ("kw = 22", "kw = 22\nsafe_amps = 6", 14, "safe_amps has no effect without a meter"),
        ('"unknown"', '"unknown"\n[circuit.meter]\nmodel = "sdm630"', 19, "meter has no fuse to guard"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, old, new, line, words):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, SITE.replace(old, new))
    assert f"fleet.toml, line {line}: " in str(refusal.value)
    assert words in str(refusal.value)


def test_the_depth_is_bounded(tmp_path):
    assert len(list(read(tmp_path, chain(MAX_DEPTH)).wiring.path(f"c{MAX_DEPTH - 1}"))) == MAX_DEPTH
    with pytest.raises(InputError, match=rf"line {4 * MAX_DEPTH + 6}: .* more than {MAX_DEPTH} circuits deep"):
        read(tmp_path, chain(MAX_DEPTH + 1))


def test_a_site_of_the_largest_size_is_read_and_a_larger_one_refused(tmp_path):
    def circuit(n):
        chargers = ", ".join(f'charger-{n}-{place} = "L1L2L3"' for place in range(5))
        return f'[[circuit]]\nname = "c{n}"\namps = 32\nchargers = {{ {chargers} }}\n'

    largest = "".join(map(circuit, range(MAX_CIRCUITS)))
    assert len(read(tmp_path, largest).wiring.chargers) == 5 * MAX_CIRCUITS
    with pytest.raises(InputError, match=f"line {4 * MAX_CIRCUITS + 4}: there are over {MAX_CIRCUITS} circuits"):
        read(tmp_path, largest + circuit(MAX_CIRCUITS))


def test_with_no_cap_the_top_circuits_fill_first(tmp_path):
    two_supplies = SITE + '[[circuit]]\nname = "yard"\namps = 100\nkw = 30\n'
    assert 3 * 63 * 0.277 + 30 <= read(tmp_path, two_supplies).fallback_kw() < 85
    assert read(tmp_path, f"cap_kw = 10\n{two_supplies}").fallback_kw() == 10
    with pytest.raises(InputError, match="cap_kw is missing"):
        read(tmp_path, "")


def test_an_edit_of_a_fuse_leaves_a_pushed_cap_in_force(tmp_path):
    inputs = Inputs().with_config(read(tmp_path, SITE), 0).with_cap(Table((Span(0, 3600, 5),)), 0)
    edited = read(tmp_path, SITE.replace("63", "80"))
    assert inputs.with_config(edited, 0).limits(edited, range(2), 3600, 0).caps_w == [5000, 67_000]
