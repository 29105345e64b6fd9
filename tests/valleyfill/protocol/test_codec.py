import contextlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from valleyfill.model.errors import FormatError, NewerFormatError
from valleyfill.model.limits import Limits
from valleyfill.model.needs import Needs, Stay
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Confirm, Request, Stamp

NEEDS = Needs(1.8e9, 10.0, 50.0, (Stay(1.8e9, 1.8e9 + 7200, 30.0, 8.0),))
REQUEST = Request(
    installation="ab12",
    nonce=7,
    seq=3,
    basis=Stamp(1, 2),
    cluster=4,
    plugged=True,
    needs=NEEDS,
    limits=Limits(1380, 3680, 23.0),
    firm={5: 1380, 6: 1380, 9: 2000},
    optional={},
)


def changed(**fields):
    return msgpack.packb(msgpack.unpackb(codec.pack(REQUEST)) | fields)


def test_a_request_survives_packing_in_runs():
    assert codec.unpack(codec.pack(REQUEST), Confirm, Request) == REQUEST
    fields = msgpack.unpackb(codec.pack(REQUEST))
    assert (fields["v"], fields["type"], fields["firm"]) == (1, "request", [[5, 2, 1380], [9, 1, 2000]])


def test_unknown_fields_are_ignored_and_a_newer_format_is_refused():
    assert codec.unpack(changed(colour="red"), Request) == REQUEST
    with pytest.raises(NewerFormatError):
        codec.unpack(changed(v=2), Request)


@pytest.mark.parametrize(
    "payload",
    [
        pytest.param(b"", id="empty"),
        pytest.param(b"\x91" * 100_000, id="deeply nested"),
        pytest.param(b"\xdd\xff\xff\xff\xff", id="claims four billion items"),
        pytest.param(changed(padding="x" * 300_000), id="too large"),
        pytest.param(changed(firm=[[5, 10**9, 1380]]), id="endless run"),
        pytest.param(changed(firm=[[5, 1, -1]]), id="negative power"),
        pytest.param(changed(seq=True), id="flag for a number"),
        pytest.param(changed(needs={"at_s": 0, "level_kwh": float("nan"), "capacity_kwh": 1}), id="NaN"),
        pytest.param(changed(limits={"min_w": 9, "max_w": 1}), id="minimum above maximum"),
        pytest.param(changed(type="grant"), id="another type"),
    ],
)
def test_what_is_no_message_is_refused(payload):
    with pytest.raises(FormatError):
        codec.unpack(payload, Request)


@given(st.integers(0, len(codec.pack(REQUEST)) - 1), st.binary(min_size=1, max_size=3))
def test_damage_gives_a_message_or_a_format_error(offset, damage):
    data = codec.pack(REQUEST)
    with contextlib.suppress(FormatError):
        assert isinstance(codec.unpack(data[:offset] + damage + data[offset + len(damage) :], Request), Request)
