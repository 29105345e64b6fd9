"""A HomeWizard P1 meter, by version 1 of its API or, with a token, by version 2."""

import math
from http import HTTPStatus
from typing import Any

from firmware_bridge.charger import MonoClock
from firmware_bridge.site_meters import p1
from firmware_bridge.site_meters.measurement import Measurement, MeterError, Repeats, good_for_s, number
from firmware_bridge.site_meters.web import Secret, WebClient

_FIRST_WITH_CURRENTS = 40


class HomeWizardMeter:
    """It serves the smart meter's last telegram until the next one comes."""

    poll_s = 0.5

    def __init__(self, client: WebClient, token: Secret | None, lines: int, clock: MonoClock) -> None:
        self._client = client
        self._read_token = token
        self._token = ""
        self._lines = lines
        self._clock = clock
        self._repeats = Repeats()
        self._new_s = -math.inf

    def poll(self) -> Measurement | None:
        fields = self._ask_v2(self._read_token) if self._read_token else self._ask_v1()
        version = fields.get("protocol_version", fields.get("smr_version"))
        measured = self._measurement(fields, version)
        period_s = p1.period_s(version)
        now_s = self._clock()
        stamp = fields.get("timestamp")
        # With the telegram's time beside it, a copy is known for one however long it is served.
        if self._repeats.is_new((measured, stamp), now_s, math.inf if stamp else period_s):
            self._new_s = now_s
            return measured
        if now_s > self._new_s + good_for_s(period_s):
            raise MeterError("it keeps serving an old telegram: check its cable to the smart meter")
        return None

    def close(self) -> None:
        self._client.close()

    def _ask_v1(self) -> dict[str, Any]:
        answer = self._client.get("/api/v1/data", {})
        if answer.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise MeterError("its local API is off: switch that on in the HomeWizard app, or give token_file")
        return {key.removeprefix("active_"): value for key, value in self._client.fields(answer).items()}

    def _ask_v2(self, read_token: Secret) -> dict[str, Any]:
        token = self._token or read_token().strip()
        self._token = ""
        if not (token.isascii() and token.isprintable()):
            raise MeterError("the file that token_file names holds more than a token: leave only that in it")
        answer = self._client.get("/api/measurement", {"Authorization": f"Bearer {token}", "X-Api-Version": "2"})
        if answer.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise MeterError("it refuses the token: get a new one, and put it in the file that token_file names")
        self._token = token
        return self._client.fields(answer)

    def _measurement(self, fields: dict[str, Any], version: object) -> Measurement:
        def of_each(pattern: str) -> list[object]:
            return [fields.get(pattern.format(line)) for line in range(1, self._lines + 1)]

        total_w = fields.get("power_w")
        if 0 < (number(version, 1000) or 0) < _FIRST_WITH_CURRENTS:
            return p1.of_total(total_w, self._lines)
        return p1.of_lines(of_each("current_l{}_a"), of_each("power_l{}_w"), of_each("voltage_l{}_v"), total_w, version)
