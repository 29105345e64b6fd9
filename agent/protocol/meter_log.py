"""The meter's records for the fleet's bills. Each is saved before it is sent, and kept until it has a receipt."""

import math
from dataclasses import replace

from agent.state import MeterState
from valleyfill.model.slots import HOUR_S
from valleyfill.protocol.metering import MAX_BATCH, Receipt, Record, Records

_STEP_S = 300  # the finest step of a tariff
# Numbers of records that have no receipt yet.
_HOURLY_FROM = 600
_BY_STAY_FROM = 1000
_MOST = 1800
_WORTH_SENDING = 3  # fewer wait while the charge goes on
_ANNOUNCED_WITHIN_S = 3 * HOUR_S
_REPEAT_S = (5.0, 300.0)


class MeterLog:
    """Cuts the metered energy into numbered records, and says which to send when."""

    def __init__(self, installation: str, state: MeterState) -> None:
        self._installation = installation
        self.state = state
        self._saved_number = state.last_number
        self._sent_s = -math.inf
        self._wait_s = 0.0

    def observe(self, metered_kwh: float, plugged: bool, drawing: bool, max_w: int, utc_s: float) -> bool:
        """Take the meter's total. True if a charge or a stay has ended, which is worth saving at once."""
        state = self.state
        kwh = metered_kwh - state.counted_kwh
        from_s = min(state.seen_s or utc_s, utc_s)
        arrive_s = state.arrive_s or (utc_s if plugged else None)
        left = arrive_s is not None and not plugged
        growing = state.growing
        if kwh > 0 or left:
            growing = growing or Record(
                number=0,
                arrive_s=arrive_s or from_s,
                start_s=from_s,
                end_s=utc_s,
                kwh=0.0,
                max_w=max_w,
                guest=state.guest,
            )
            end_s = max(growing.end_s, utc_s)
            growing = replace(
                growing, end_s=end_s, kwh=growing.kwh + max(kwh, 0), max_w=max(growing.max_w, max_w), left=left
            )
        self.state = replace(
            state, counted_kwh=metered_kwh, seen_s=utc_s, arrive_s=arrive_s if plugged else None, growing=growing
        )
        if growing is None or len(state.unsent) >= _MOST:
            return False
        step_s = _record_length_s(len(state.unsent))
        ended = not plugged or (not drawing and step_s < math.inf)
        if ended or utc_s // step_s != growing.start_s // step_s:
            self.seal()
        return ended

    def set_guest(self, guest: bool, since_plug_in: bool, utc_s: float) -> None:
        """Whose car it is. A guest that is announced soon after its plug-in is billed from then, or else from now."""
        state = self.state
        if guest == state.guest:
            return
        if guest and since_plug_in and state.arrive_s and utc_s - state.arrive_s < _ANNOUNCED_WITHIN_S:
            self.state = replace(state, guest=True, growing=state.growing and replace(state.growing, guest=True))
            return
        self.seal()
        self.state = replace(self.state, guest=guest, arrive_s=utc_s if state.arrive_s else None)

    def seal(self) -> None:
        """Close the growing record, and give it its number."""
        state = self.state
        number = self.state.last_number + 1
        if state.growing and len(state.unsent) < _MOST:
            unsent = (*state.unsent, replace(state.growing, number=number))
            self.state = replace(state, last_number=number, growing=None, unsent=unsent)

    def on_saved(self, state: MeterState) -> None:
        self._saved_number = state.last_number

    def on_connected(self) -> None:
        self._wait_s = 0.0

    def on_receipt(self, receipt: Receipt) -> None:
        unsent = tuple(
            record for record in self.state.unsent if record.number > min(receipt.number, self._saved_number)
        )
        if receipt.installation == self._installation and unsent != self.state.unsent:
            self.state = replace(self.state, unsent=unsent)
            self._wait_s = 0.0

    def due_s(self) -> float:
        unsent = self.state.unsent
        saved = self._saved_number - unsent[0].number + 1 if unsent else 0
        ready = saved >= _WORTH_SENDING or (saved > 0 and self.state.growing is None and saved == len(unsent))
        return self._sent_s + self._wait_s if ready else math.inf

    def to_send(self, mono_s: float) -> Records | None:
        if mono_s < self.due_s():
            return None
        self._sent_s = mono_s
        self._wait_s = min(max(_REPEAT_S[0], 2 * self._wait_s), _REPEAT_S[1])
        return Records(
            self._installation, tuple(r for r in self.state.unsent[:MAX_BATCH] if r.number <= self._saved_number)
        )


def _record_length_s(unsent: int) -> float:
    """In a long outage records grow coarser, to keep the state file small: first hours, then whole stays."""
    if unsent < _HOURLY_FROM:
        return _STEP_S
    return HOUR_S if unsent < _BY_STAY_FROM else math.inf
