"""What the operator must be told of meters, cloned cards and a ledger that has lost track."""

from aggregator.ledger.ledger import Ledger
from aggregator.protocol.handler import RequestHandler
from aggregator.wording import named
from valleyfill.protocol.messages import Quirk

_METER_SHARE = 1.05  # the mains may be above its nominal voltage
_METER_W = 500
_QUIRKS = {
    Quirk.PHASES: "draws on more phases than its agent.toml says, and has been turned down. Correct its phases",
    Quirk.OVERDRAW: "draws more than it is offered, so it is turned down or stopped. Have it checked",
    Quirk.DISK: "cannot save its state, so it cannot hand power back. Check its card",
    Quirk.CONTESTED: (
        "has a charger that something else controls, such as a timer, another program or a second agent. "
        "It may not be ready, and may draw more than it has booked. Switch the other off"
    ),
}


def alarms(ledger: Ledger, handler: RequestHandler) -> list[str]:
    found = []
    live = {
        vehicle: status
        for vehicle, status in handler.statuses.items()
        if (account := ledger.accounts.get((vehicle, status.installation))) and account.online and not account.silence
    }
    metered_w = sum(status.power_w for status in live.values())
    cap_w = ledger.headroom.cap_w(ledger.first)
    if metered_w > cap_w * _METER_SHARE + _METER_W:
        found.append(f"The meters show {metered_w / 1000:g} kW, which is over the cap of {cap_w / 1000:g} kW.")
    if cloned := handler.clones.vehicles(ledger.now.mono_s):
        found.append(f"Two devices use the name {named(cloned)}, as from a cloned card. Give each a name of its own.")
    for quirk, text in _QUIRKS.items():
        if vehicles := [vehicle for vehicle, status in live.items() if quirk in status.quirks]:
            found.append(f"{named(vehicles)} {text}.")
    if unheard := handler.online_without_status():
        found.append(
            f"No status comes from {named(unheard)}, though online, so a lost ledger could not be rebuilt. "
            "Check that the broker's ACL lets the aggregator read vehicle/+/status."
        )
    return found
