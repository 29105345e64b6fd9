"""Several fleets, each with its aggregator, on one Mosquitto and across a bridge. It fails if a cap is passed."""

import json

from benchmarks import broker_costs
from benchmarks.bare_fleets import BareFleets
from benchmarks.bare_vehicles import LIMITS, BareVehicle, BareVehicles, Meter
from benchmarks.figure import Figure
from tests.many_fleets import HUB, SITE, Cable

VEHICLES = 200  # in each fleet
# Unequal, so that a fleet held to another's cap would show. Each is passed by what the first half asks for.
CAP_SHARES = {"depot": 0.40, "yard": 0.44, "port": 0.48}


def figures():
    alone = _evening(["depot"], HUB)
    shared = _evening(CAP_SHARES, HUB)
    bridged = _evening(CAP_SHARES, SITE)
    for name, run, baseline, beside in (
        (f"3 fleets of {VEHICLES} on one broker", shared, alone, "one fleet"),
        ("The same, half of each over a bridge that is cut", bridged, shared, "one broker"),
    ):
        share = run["share"]
        yield Figure(
            f"{name}: most granted",
            f"{share:.2%} of a cap",
            f"{baseline['share']:.2%}, {beside}",
            target="100%",
            met=share <= 1,
        )
        for key, what in (("book_s", "half of the vehicles book"), ("shed_s", "halved caps are met")):
            yield Figure(f"  {what}", f"{run[key]:.2f} s", f"{baseline[key]:.2f} s, {beside}", run[key] / baseline[key])
    yield from broker_costs.figures()


def _evening(names, first_host):
    """Half book at `first_host`, any bridge is cut, the rest book at the hub, and the caps are halved."""
    meters = {name: Meter(round(CAP_SHARES[name] * VEHICLES * LIMITS.max_w)) for name in names}
    caps_kw = {name: meter.cap_w / 1000 for name, meter in meters.items()}
    with BareFleets(VEHICLES, **caps_kw) as bare, BareVehicles() as clients:
        fleets = bare.fleets
        cables = {name: bare.enter_context(Cable(fleets.ports[name])) for name in names if first_host == SITE}
        for name, cable in cables.items():
            fleets.bridge(name, cable.port)
        bare.start_brokers(site=bool(cables))
        for name in names:
            fleets.serve(name)
        for name in names:
            bare.await_aggregator(name, first_host)

        def book(numbers, host):
            for name, meter in meters.items():
                for number in numbers:
                    client, root = bare.vehicle(name, number, host, ["grant"])
                    clients.add(BareVehicle(client, root, meter))
            seconds = clients.seconds_until(lambda: all(each.booked for each in clients.vehicles), "all have booked")
            clients.settle()
            return seconds

        book_s = book(range(VEHICLES // 2), first_host)
        for cable in cables.values():
            cable.cut()
        book(range(VEHICLES // 2, VEHICLES), HUB)
        for name, meter in meters.items():
            assert meter.highest_share > 0.99, f"the cap of {name} was never reached"
            meter.cap_w //= 2
            push = (f"valleyfill/{name}/operator/cap", json.dumps({"kw": meter.cap_w / 1000}).encode())
            bare.staff(name, "operator").publish([push])
        if cables:
            clients.settle()
        for cable in cables.values():
            cable.mend()
        shed_s = clients.seconds_until(lambda: all(m.peak_w <= m.cap_w for m in meters.values()), "the caps are met")
        clients.settle()
        return {"share": max(meter.highest_share for meter in meters.values()), "book_s": book_s, "shed_s": shed_s}
