"""The fleet's figures for Prometheus. None is by vehicle, so their number does not grow with the fleet."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from aggregator.dashboard.view import View
from valleyfill.runtime.command_socket import Json

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MOST_CIRCUITS = 100  # the fullest
_STATES = ("charging", "plugged", "unplugged", "no-charger", "fault", "unknown")


def metrics_of(view: View) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Figures(view))
    return generate_latest(registry)


class _Figures(Collector):
    def __init__(self, view: View) -> None:
        self._view = view

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self._view.status
        tariff = self._view.snapshot.tariff
        rows = status["vehicles"]
        for name, meaning, value in (
            ("cap_watts", "The cap now.", status["cap_kw"] * 1000),
            ("booked_watts", "What vehicles may draw now.", status["booked_kw"] * 1000),
            ("metered_watts", "What the chargers last reported.", status["metered_kw"] * 1000),
            ("over_cap_watts", "The most held over the cap, in any slot.", status["over_cap_kw"] * 1000),
            (
                "at_risk_watts",
                "What chargers with no agent could draw over a cap.",
                status["at_risk_kw"] * 1000,
            ),
            ("silent_vehicles", "Vehicles whose agents are missed.", sum(row["silent"] for row in rows)),
            ("short_vehicles", "Vehicles that will be short.", sum(row["shortfall_kwh"] > 0 for row in rows)),
            ("shortfall_kwh", "What they will lack.", sum(row["shortfall_kwh"] for row in rows)),
            ("prices_end_timestamp_seconds", "When the prices run out.", tariff.spans[-1].end_s if tariff.spans else 0),
            ("warnings", "Things that need attention.", len(status["warnings"])),
        ):
            yield GaugeMetricFamily(f"valleyfill_{name}", meaning, value)
        # A vehicle chooses the word for its state, so unknown ones share a label.
        counts = Counter(row["state"] if row["state"] in _STATES else "unknown" for row in rows)
        states = GaugeMetricFamily("valleyfill_vehicles", "Vehicles by state.", labels=["state"])
        for state in _STATES:
            states.add_metric([state], counts[state])
        yield states
        if circuits := status.get("circuits"):
            yield from _of_circuits(circuits)
        if "dimming" in status:
            yield GaugeMetricFamily("valleyfill_dimmed", "1 while the fleet is dimmed.", bool(status["dimming"]))
        if peak := self._view.snapshot.peak:
            for name, meaning, value in (
                ("peak_watts", "This month's highest mean over a window.", peak.paid.watts),
                ("peak_timestamp_seconds", "When that window began.", peak.paid.start_s),
                ("peak_cost", "The charge for that peak.", peak.paid.cost),
                ("peak_level_watts", "The peak that bookings are held to.", peak.level_w),
            ):
                yield GaugeMetricFamily(f"valleyfill_{name}", meaning, value)


def _of_circuits(rows: list[Json]) -> Iterator[GaugeMetricFamily]:
    exceeded = sum(row["over"] for row in rows)
    yield GaugeMetricFamily("valleyfill_exceeded_circuits", "Circuits with more held than they allow.", exceeded)
    shown = [(row["circuit"], each) for row in rows[:_MOST_CIRCUITS] for each in row["limits"]]
    meanings = {"booked": "What vehicles may draw on it now.", "limit": "What it allows."}
    if meters := [row["meter"] for row in rows if "meter" in row]:
        meanings["measured"] = "What its meter reads, with the building."
        lost = sum(bool(meter["problem"]) for meter in meters)
        yield GaugeMetricFamily("valleyfill_lost_meters", "Site meters that give no usable reading.", lost)
    for key, meaning in meanings.items():
        amps = GaugeMetricFamily(f"valleyfill_circuit_{key}_amperes", meaning, labels=["circuit", "line"])
        watts = GaugeMetricFamily(f"valleyfill_circuit_{key}_watts", meaning, labels=["circuit"])
        for circuit, each in shown:
            if each.get(key) is None:
                continue
            if each["unit"] == "kW":
                watts.add_metric([circuit], each[key] * 1000)
            else:
                amps.add_metric([circuit, each["what"]], each[key])
        yield from (amps, watts)
