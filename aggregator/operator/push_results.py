"""What a push leaves behind: a result for the operator, and a line in the log of pushes."""

import json
from dataclasses import dataclass
from typing import Any

from valleyfill.protocol import topics
from valleyfill.protocol.link_events import Publish

REPORT_WITHIN_S = 12.0  # of a push that lowers the cap, its last result is sent
MOST_LISTED = 1000  # vehicles in one result

Result = dict[str, Any]


@dataclass(frozen=True, slots=True)
class LoggedPush:
    """A line in the log of pushes. A later one with the same time and digest takes the place of the first."""

    time_s: float
    push: str
    what: str
    by: str
    ok: bool
    message: str


def result_message(result: Result) -> Publish:
    return Publish(topics.OPERATOR_RESULT, json.dumps(result).encode())
