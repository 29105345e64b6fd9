"""Records a set of fixtures from the real daemons: python -m tests.formats.record NAME."""

import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import msgpack

from agent.state import StateOrigin
from simulator.demo.lockstep import VirtualClock
from tests.closed_fleet import operate
from tests.files import at, due, price_table
from tests.site import Site
from valleyfill.protocol import codec
from valleyfill.protocol.messages import Busy
from valleyfill.runtime.mqtt_link import MqttLink

SCHEDULE = due(at("7:00"), 80)
STOPPED_S = at("1:22")
STATE = {"fleet": ("ledger.sqlite", "records.sqlite"), "van": ("agent.msgpack",)}


# State from another board or folder would be taken for a cloned card's.
on_the_same_board = mock.patch(
    "agent.store.StateOrigin", mock.Mock(return_value=StateOrigin(("board",), "/var/lib/valleyfill", "1"))
)


@on_the_same_board
@mock.patch.object(VirtualClock, "boot_id", mock.Mock(return_value="an earlier boot"))
def record(out):
    sent = {}
    publish = MqttLink.publish

    def listen(link, message):
        if not message.topic.startswith("operator/"):
            sent[msgpack.unpackb(message.payload)["type"]] = message.payload
        publish(link, message)

    with tempfile.TemporaryDirectory() as name, mock.patch.object(MqttLink, "publish", listen):
        with Site(folder := Path(name)) as site:
            site.open(at("0:00"), price_table({(at("1:00"), at("4:00")): 0.1}, hours=24), cap_kw=10)
            operate(site.fleet_path, "enrol", "van")
            site.add_car("van", SCHEDULE, 40)
            site.run_for(60)
            site.push("cap", '{"kw": 8}')
            site.run_until(STOPPED_S)
            operate(site.fleet_path, "backup", folder / "backup.sqlite")
        for part, files in STATE.items():
            (out / part).mkdir(parents=True)
            for file in files:
                shutil.copy(folder / part / "state" / file, out / part)
        for file in ("backup.sqlite", "fleet/fleet.vehicles.json"):
            shutil.copy(folder / file, out)
    (out / "messages").mkdir()
    sent["busy"] = codec.pack(Busy(2.5))
    for kind, payload in sent.items():
        (out / "messages" / f"{kind}.msgpack").write_bytes(payload)


if __name__ == "__main__":
    if len(sys.argv) != 2 or (Path(__file__).parent / sys.argv[1]).exists():
        sys.exit("Give the name of a new set, such as the coming release's number. A set is never recorded again.")
    record(Path(__file__).parent / sys.argv[1])
