import math

import pytest

from agent.protocol.meter_log import MeterLog
from agent.state import AgentState, MeterState
from valleyfill.protocol import codec
from valleyfill.protocol.metering import Receipt

START_S = 1_800_000_000


def test_a_record_is_sent_only_once_saved_and_repeated_until_its_receipt():
    log = MeterLog("a", MeterState())
    log.observe(0, True, True, 7000, START_S)
    assert log.observe(0.5, True, False, 7000, START_S + 250)
    assert log.to_send(0) is None
    log.on_saved(log.state)
    sent = log.to_send(0)
    assert [record.kwh for record in sent.records] == [0.5]
    log.on_receipt(Receipt("another card", 1))
    assert (log.to_send(1), log.to_send(log.due_s())) == (None, sent)
    log.on_receipt(Receipt("a", 1))
    assert log.due_s() == math.inf


def test_years_out_of_reach_lose_no_energy_and_fit_the_state_file():
    log = MeterLog("a", MeterState())
    kwh = 0.0
    for day in range(2000):
        for step in range(24):
            if 0 < step < 23:
                kwh += 0.5
            log.observe(kwh, step < 23, step < 22, 7000, START_S + day * 86_400 + step * 300)
    state = codec.unpack(codec.pack(AgentState("a", "b", meter=log.state)), AgentState, max_bytes=200_000).meter
    assert sum(record.kwh for record in (*state.unsent, state.growing)) == pytest.approx(kwh)
