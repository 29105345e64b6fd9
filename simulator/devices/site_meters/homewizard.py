"""A HomeWizard P1 meter on a smart meter, from the maker's description of its local API."""

import time
from http import HTTPStatus

from simulator.devices.site_meters.base_meter import TrueAmps
from simulator.devices.site_meters.web_meter import Reply, WebMeter


class HomeWizard(WebMeter):
    """It serves both versions of the API. A real one serves the second only over TLS."""

    def __init__(self, true_amps: TrueAmps, volts: float = 230.0, seed: int = 0, version: int = 50) -> None:
        super().__init__(true_amps, volts, seed)
        self.version = version  # of the smart meter
        self.period_s = 1.0 if version >= 50 else 10.0
        self.token = ""
        self.v1_enabled = True
        self._telegram_s = 0.0

    def get(self, path: str, headers: dict[str, str]) -> Reply:
        if path == "/api/v1/data":
            if not self.v1_enabled:
                return HTTPStatus.FORBIDDEN, {"error": {"id": 202, "description": "API not enabled"}}, {}
            fields = {f"active_{name}": value for name, value in self._values().items()}
            signal = self._random.randrange(40, 100)  # changes from one request to the next
            return HTTPStatus.OK, {"wifi_strength": signal, "smr_version": self.version, **fields}, {}
        if path != "/api/measurement":
            return HTTPStatus.NOT_FOUND, {}, {}
        if not self.token or headers.get("authorization") != f"Bearer {self.token}":
            return HTTPStatus.UNAUTHORIZED, {"error": "user:unauthorized"}, {}
        fields = self._values()
        if not self.frozen:
            self._telegram_s = self.measured_s
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(self._telegram_s))
        return HTTPStatus.OK, {"protocol_version": self.version, "timestamp": stamp, **fields}, {}

    def _values(self) -> dict[str, float]:
        """What the smart meter does not give is left out."""
        lines = self.latest()
        values: dict[str, float] = {"power_w": round(sum(line.watts for line in lines))}
        for number, line in enumerate(lines if self.version >= 40 else (), 1):
            values[f"power_l{number}_w"] = round(line.watts)
            if line.amps is not None:
                values[f"current_l{number}_a"] = int(line.amps) * (-1 if line.watts < 0 else 1)
            if self.version >= 50:
                values[f"voltage_l{number}_v"] = round(line.volts, 1)
        return values
