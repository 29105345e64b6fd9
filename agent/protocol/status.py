"""The vehicle's two retained messages: whether it is online, and its status."""

from agent.charger.limits import ChargerView
from agent.protocol.client import BookingClient
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Presence, Quirk, Status

_WORTH_TELLING_W = 500
_WORTH_TELLING_KWH = 0.1


def presence(vehicle: str, installation: str, online: bool) -> Publish:
    return Publish(topics.vehicle(vehicle, "online"), codec.pack(Presence(installation, online)), retain=True)


class StatusReporter:
    """Makes the status, and says when the last one sent is out of date."""

    def __init__(self) -> None:
        self.last: Status | None = None  # on this connection
        self.more_phases = False
        self.disk_fails = False

    def lags_charger(self, view: ChargerView) -> bool:
        """Whether the charger has changed enough for a new status."""
        last = self.last
        reading = view.seen and view.seen.reading
        if last is None:
            return False
        moved = reading and abs(max(0, reading.power_w) - last.power_w) > _WORTH_TELLING_W
        return moved or (last.state, last.quirks) != (view.activity(), self._quirks(view))

    def lags_plan(self, view: ChargerView, booking_client: BookingClient, shortfall_kwh: float) -> bool:
        """Whether the grant or the shortfall has changed enough for a new status."""
        last = self.last
        if last is None or (last.state, last.holdings.stamp) != (view.activity(), booking_client.stamp):
            return True
        return abs(last.shortfall_kwh - shortfall_kwh) >= _WORTH_TELLING_KWH

    def status(
        self, view: ChargerView, booking_client: BookingClient, metered_kwh: float, shortfall_kwh: float
    ) -> Status:
        """The status as of now, which from here on counts as sent."""
        reading = view.seen and view.seen.reading
        self.last = Status(
            installation=booking_client.installation,
            state=view.activity().value,
            power_w=max(0, round(reading.power_w)) if reading else 0,
            metered_kwh=metered_kwh,
            shortfall_kwh=shortfall_kwh,
            holdings=booking_client.holdings(),
            estimated=reading.estimated if reading else False,
            quirks=self._quirks(view),
        )
        return self.last

    def _quirks(self, view: ChargerView) -> tuple[str, ...]:
        found = {
            Quirk.PHASES: self.more_phases,
            Quirk.OVERDRAW: view.seen and view.seen.reading and view.seen.problem,
            Quirk.DISK: self.disk_fails,
            Quirk.CONTESTED: view.contested,
        }
        return tuple(quirk for quirk, holds in found.items() if holds)
