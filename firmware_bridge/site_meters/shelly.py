"""A Shelly Pro 3EM, in either of its profiles."""

import math
from http import HTTPStatus
from typing import Any

from firmware_bridge.charger import MonoClock
from firmware_bridge.site_meters.digest import Digest
from firmware_bridge.site_meters.measurement import Measurement, MeterError, Repeats, of_lines
from firmware_bridge.site_meters.web import Answer, Secret, WebClient

_PERIOD_S = 1.0
_LOGIN_PAUSE_S = 10.0  # it locks out a client that keeps trying a wrong password
_REFUSED = "it refuses the password: correct the file that password_file names"
_NO_COMPONENT = (404, -105)  # the codes for a method or an id that the present profile lacks
_FAULTS = {
    "power_meter_failure": "it reports a failure of its meter: restart it, or replace it",
    "ct_type_not_set": "it does not know its clamps: set their type on its web page",
    "out_of_range:current": "a current is beyond its range: check the clamps' rating",
    "out_of_range:active_power": "a power is beyond its range: check the clamps' rating",
}


class ShellyMeter:
    poll_s = 0.5

    def __init__(self, client: WebClient, password: Secret | None, lines: int, clock: MonoClock) -> None:
        self._client = client
        self._password = password
        self._lines = lines
        self._clock = clock
        self._digest: Digest | None = None
        self._login_s = -math.inf
        self._profiles = [self._triphase, self._monophase]  # the one that answered last is first
        self._repeats = Repeats()

    def poll(self) -> Measurement | None:
        if (lines := self._profiles[0]()) is None:
            self._profiles.reverse()
            lines = self._profiles[0]()
        if lines is None:
            raise MeterError("it has no energy meter for each line: check the url and the model")
        for line in lines:
            _check(line)
        measured = of_lines(*([line.get(key) for line in lines] for key in ("current", "act_power", "voltage")))
        return measured if self._repeats.is_new(measured, self._clock(), _PERIOD_S) else None

    def close(self) -> None:
        self._client.close()

    def _triphase(self) -> list[dict[str, Any]] | None:
        if (status := self._call("/rpc/EM.GetStatus?id=0")) is None:
            return None
        _check(status)
        prefixes = ("a_", "b_", "c_")[: self._lines]
        return [{key[2:]: value for key, value in status.items() if key.startswith(prefix)} for prefix in prefixes]

    def _monophase(self) -> list[dict[str, Any]] | None:
        lines = []
        for index in range(self._lines):
            if (status := self._call(f"/rpc/EM1.GetStatus?id={index}")) is None:
                return None
            lines.append(status)
        return lines

    def _call(self, path: str) -> dict[str, Any] | None:
        if self._clock() < self._login_s:
            raise MeterError(_REFUSED)
        answer = self._get(path)
        if answer.status == HTTPStatus.UNAUTHORIZED:
            self._digest = self._answer_to(answer.challenge)
            answer = self._get(path)
        if answer.status == HTTPStatus.UNAUTHORIZED:
            self._digest = None
            self._login_s = self._clock() + _LOGIN_PAUSE_S
            raise MeterError(_REFUSED)
        if answer.status == HTTPStatus.NOT_FOUND or (answer.fields or {}).get("code") in _NO_COMPONENT:
            return None
        return self._client.fields(answer)

    def _get(self, path: str) -> Answer:
        return self._client.get(path, {"Authorization": self._digest.header(path)} if self._digest else {})

    def _answer_to(self, challenge: str) -> Digest:
        if self._password is None:
            raise MeterError("it asks for a password: put that in a file, and name the file in password_file")
        password = self._password()
        try:
            return Digest(challenge, "admin", password)
        except ValueError:
            raise MeterError("it asks for a login as no Shelly Pro does: check the url and the model") from None


def _check(status: dict[str, Any]) -> None:
    errors = status.get("errors")
    for error, problem in _FAULTS.items():
        if isinstance(errors, list) and error in errors:
            raise MeterError(problem)
