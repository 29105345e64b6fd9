"""The vehicle's two retained messages: whether it is online, and its status."""

import math

from agent.charger.limits import ChargerView
from agent.protocol.client import BookingClient
from valleyfill.model.needs import SHORT_KWH, Needs
from valleyfill.model.readiness import is_still_to_charge
from valleyfill.protocol import codec, topics
from valleyfill.protocol.link_events import Publish
from valleyfill.protocol.messages import Mounted, Presence, Quirk, Status

_WORTH_TELLING_W = 500
_WORTH_TELLING_KWH = 0.1


def presence(vehicle: str, installation: str, online: bool) -> Publish:
    return Publish(topics.vehicle(vehicle, "online"), codec.pack(Presence(installation, online)), retain=True)


class StatusReporter:
    """Makes the status, and says when the last one sent is out of date.

    While the car is still to charge, it also times the *pulse*: the presence is repeated, so that the aggregator misses
    a dead agent sooner than the broker does.
    """

    def __init__(self, on_vehicle: bool = False) -> None:
        self._mounted = Mounted.ON_VEHICLE if on_vehicle else Mounted.AT_CHARGER
        self._to_charge: bool | None = None  # until the plan has been reviewed
        self._pulsed_s = -math.inf
        self.last: Status | None = None  # on this connection
        self.more_phases = False
        self.disk_fails = False
        self._guest = False
        self._waiting_kwh = 0.0
        self._first_short_s = 0.0

    def on_shortfall(self, first_s: float, guest: bool, waiting_kwh: float) -> None:
        """`waiting_kwh` is what the driver's own car will lack, while a guest has the charger."""
        self._first_short_s = first_s
        self._guest = guest
        self._waiting_kwh = waiting_kwh

    def on_review(self, needs: Needs, plugged: bool, resting_until_s: float, booking_client: BookingClient) -> None:
        firm = booking_client.booking.firm
        self._to_charge = plugged and is_still_to_charge(needs, firm, booking_client.grid.slot_s, resting_until_s)

    def pulse_due_s(self) -> float:
        """The monotonic time of the next pulse that the last status has promised."""
        return self._pulsed_s + self.last.pulse_s if self.last and self.last.pulse_s else math.inf

    def take_pulse(self, mono_s: float) -> bool:
        """True if a pulse is due, which from here on counts as sent."""
        if mono_s < self.pulse_due_s():
            return False
        self._pulsed_s = mono_s
        return True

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
        if (last.to_charge, last.pulse_s) != (self._to_charge, self._pulse_s(booking_client)):
            return True
        if (last.guest, last.first_short_s) != (self._guest, self._first_short_s):
            return True
        shortfall_kwh += self._waiting_kwh
        if last.shortfall_kwh > SHORT_KWH and not shortfall_kwh:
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
            shortfall_kwh=shortfall_kwh + self._waiting_kwh,
            holdings=booking_client.holdings(),
            estimated=reading.estimated if reading else False,
            quirks=self._quirks(view),
            mounted=self._mounted,
            to_charge=self._to_charge,
            pulse_s=self._pulse_s(booking_client),
            guest=self._guest,
            first_short_s=self._first_short_s,
        )
        return self.last

    def _pulse_s(self, booking_client: BookingClient) -> float:
        return booking_client.pulse_s if self._to_charge else 0.0

    def _quirks(self, view: ChargerView) -> tuple[str, ...]:
        found = {
            Quirk.PHASES: self.more_phases,
            Quirk.OVERDRAW: view.seen and view.seen.reading and view.seen.problem,
            Quirk.DISK: self.disk_fails,
            Quirk.CONTESTED: view.contested,
        }
        return tuple(quirk for quirk, holds in found.items() if holds)
