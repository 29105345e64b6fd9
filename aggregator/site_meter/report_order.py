"""Tells an agent's late or repeated reports from its fresh ones. Its clock starts anew at each boot."""

import math

from valleyfill.protocol.messages import LIVE_LIMIT_LASTS_S

_DRIFT = 1e-3
_SAME_CLOCK_S = 0.5
_APART_S = 1.5  # reports that were held up together arrive together


class ReportOrder:
    """An old report would show a current that has ended, and its answer would replace a live limit by a lapsed one."""

    def __init__(self) -> None:
        self._sent_s = -math.inf
        self._heard_s = 0.0
        self._offset_s = math.inf  # our clock less the agent's, by its promptest report
        self._doubted = -math.inf, math.inf  # when a report seemed old, and its offset

    def is_fresh(self, sent_s: float, mono_s: float) -> bool:
        offset_s = mono_s - sent_s
        usual_s = self._offset_s + _DRIFT * (mono_s - self._heard_s)
        if offset_s - usual_s >= LIVE_LIMIT_LASTS_S:
            # Two that are equally late are of a new boot.
            doubted_s, doubted_offset_s = self._doubted
            if abs(offset_s - doubted_offset_s) > _SAME_CLOCK_S:
                self._doubted = mono_s, offset_s
                return False
            if mono_s - doubted_s < _APART_S:
                return False
            usual_s = offset_s
        elif sent_s < self._sent_s:
            return False
        self._sent_s = sent_s
        self._heard_s = mono_s
        self._offset_s = min(offset_s, usual_s)
        self._doubted = -math.inf, math.inf
        return True
