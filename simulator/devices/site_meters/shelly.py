"""A Shelly Pro 3EM, from the maker's description of its RPC API and of the authentication of firmware 2."""

import base64
import hashlib
import math
from http import HTTPStatus
from urllib.request import parse_http_list, parse_keqv_list

from simulator.devices.site_meters.base_meter import Measured
from simulator.devices.site_meters.web_meter import Reply, WebMeter

_REALM = "shellypro3em-0a1b2c3d4e5f"
_NONCE_LIFE_S = 3600
_UNWIRED = Measured(0.0, 0.0, 0.0)


class ShellyPro3Em(WebMeter):
    monophase = False
    password = ""
    errors: tuple[str, ...] = ()
    nonces_given = 0
    _nonce = ""
    _nonce_until_s = -math.inf
    _uses = 0

    def get(self, path: str, headers: dict[str, str]) -> Reply:
        if self.password and not self._is_allowed(path, headers.get("authorization", "")):
            return HTTPStatus.UNAUTHORIZED, {}, {"WWW-Authenticate": self._challenge()}
        method, _, index = path.removeprefix("/rpc/").partition("?id=")
        if method != ("EM1.GetStatus" if self.monophase else "EM.GetStatus"):
            return HTTPStatus.NOT_FOUND, {"code": 404, "message": f"No handler for {method}"}, {}
        if index not in (("0", "1", "2") if self.monophase else ("0",)):
            return HTTPStatus.INTERNAL_SERVER_ERROR, {"code": -105, "message": "Argument 'id', value not found!"}, {}
        lines = [*self.latest(), _UNWIRED, _UNWIRED][:3]
        status: dict[str, object] = {"id": int(index)} | ({"errors": self.errors} if self.errors else {})
        if self.monophase:
            return HTTPStatus.OK, status | _values(lines[int(index)], ""), {}
        for prefix, line in zip(("a_", "b_", "c_"), lines, strict=True):
            status |= _values(line, prefix)
        return HTTPStatus.OK, status | {"n_current": None, "total_act_power": sum(line.watts for line in lines)}, {}

    def _challenge(self) -> str:
        self.nonces_given += 1
        self._nonce = base64.b64encode(self._random.randbytes(16)).decode()
        self._nonce_until_s = self.now_s + _NONCE_LIFE_S
        self._uses = 0
        return f'Digest qop="auth", realm="{_REALM}", nonce="{self._nonce}", algorithm=SHA-256'

    def _is_allowed(self, path: str, authorization: str) -> bool:
        def hashed(text: str) -> str:
            return hashlib.sha256(text.encode()).hexdigest()

        try:
            given = parse_keqv_list(parse_http_list(authorization.removeprefix("Digest ")))
            count = int(given["nc"], 16)
            secret = hashed(f"admin:{_REALM}:{self.password}")
            right = hashed(f"{secret}:{self._nonce}:{given['nc']}:{given['cnonce']}:auth:{hashed(f'GET:{path}')}")
        except (LookupError, ValueError):
            return False
        in_order = count > self._uses if self._uses else count == 1
        self._uses = count
        return in_order and self.now_s < self._nonce_until_s and given.get("response") == right


def _values(line: Measured, prefix: str) -> dict[str, object]:
    return {
        f"{prefix}current": None if line.amps is None else round(line.amps, 3),
        f"{prefix}voltage": round(line.volts, 1),
        f"{prefix}act_power": round(line.watts, 1),
        f"{prefix}freq": 50.0,
    }
