"""Every command, option, JSON key, topic and metric that the release offered is still there."""

import json
import subprocess
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.closed_fleet import Client
from tests.files import iso
from tests.processes import BIN, Processes, wait_for
from tests.release.depot import FULL_KW, Depot, answer
from valleyfill.protocol.link_events import Publish, Received
from valleyfill.runtime.broker_config import Broker
from valleyfill.runtime.mqtt_link import Login

HERE = Path(__file__).parent
ENVELOPES = (
    {"v": 1, "table": '{"kw": 30}', "by": "me", "id": "1", "confirmed": True, "dry_run": False, "report": True},
    {"v": 1, "table": "time,end,kw\n2190-01-01T00:00Z,2190-01-02T00:00Z,5\n"},
    {"v": 1, "clear": True, "start": "2190-01-01T00:00Z", "end": "2190-01-02T00:00Z"},
)
LOG = "vehicle,arrive,depart,kwh,max_kw\na,2027-01-11T18:00Z,2027-01-11T19:00Z,3,7\n"
DRIVING = "vehicle,depart,arrive,miles\n" + "".join(f"{n},0{n}:00,1{n}:00,{n}0\n" for n in range(5, 9))


def shape(value, path=""):
    """The path and the kind of everything in a JSON value. A null may be of any kind."""
    if isinstance(value, dict):
        return {path}.union(*(shape(inner, f"{path}/{key}") for key, inner in value.items()))
    if isinstance(value, list):
        return {path}.union(*(shape(inner, f"{path}[]") for inner in value))
    kinds = {bool: "flag", int: "number", float: "number", str: "text"}
    return {path} if value is None else {path, f"{path}: {kinds[type(value)]}"}


def test_commands_and_options(released, tmp_path):
    def listed(bin):
        return json.loads(subprocess.check_output([bin / "python", "-P", HERE / "list_commands.py"], cwd=tmp_path))

    before = listed(released)
    today = listed(BIN)
    assert "valleyfill-fleet cap set" in before
    for command, parameters in before.items():
        for name, was in parameters.items():
            now = today[command][name]
            where = f"{command} {name}"
            assert now["flag"] == was["flag"], where
            assert now["repeats"] >= was["repeats"], where
            assert now["required"] <= was["required"], where
            assert now["default"] == was["default"] or was["default"] is None, where
            assert not now["choices"] or set(now["choices"]) >= set(was["choices"] or [None]), where
        added = today[command].keys() - parameters.keys()
        assert not [name for name in added if today[command][name]["required"]], command


def live_fleet(folder, released, bin):
    """What a running fleet answers, publishes and serves."""
    folder.mkdir()
    with Processes(folder) as processes:
        depot = Depot(processes, released, cap_kw=20)
        said = {}
        depot.enrol("van")
        # A login of the aggregator's own would throw it out.
        with (depot.folder / "mosquitto.acl").open("a") as acl:
            acl.write("\nuser spy\ntopic readwrite #\n")
        depot.fleet("enrol", "spy")
        depot.start_broker()
        password = depot.folder / "vehicles/spy/broker.password"
        broker = Broker(
            host="127.0.0.1",
            port=processes.port,
            tls=True,
            ca_file=depot.folder / "ca.pem",
            username="spy",
            password_file=password,
        )
        spy = processes.enter_context(Client(Login(broker, "depot", "spy", ["#"])))
        depot.start_aggregator(bin)
        depot.start_agent("van", bin)

        def fleet(*arguments, **options):
            said[f"fleet {' '.join(arguments)}"] = depot.fleet(*arguments, **options)

        def van(*arguments):
            said[f"van {' '.join(arguments)}"] = depot.van("van", bin, *arguments)

        fleet("prices", "push", "prices.csv")
        wait_for(lambda: depot.kw() == FULL_KW and depot.van("van", bin, "plan")["cost"], 60, "it charges, with prices")
        for arguments in (["soc", "10"], ["charge-now"], ["status"], ["plan"], ["check"], ["probe"], ["trip", "list"]):
            van(*arguments)
        wait_for(lambda: depot.fleet("status")["metered_kw"], 30, "the fleet sees the meter")
        fleet("status")
        metrics = text_string_to_metric_families(depot.get("/metrics"))
        said["metrics"] = {f"{s.name}{s.labels}": s.value for family in metrics for s in family.samples}
        assert depot.get("/health")
        fleet("cap", "set", "0", "--dry-run")
        fleet("cap", "set", "0")
        for envelope in ENVELOPES:
            spy.link.publish(Publish("operator/cap", json.dumps(envelope).encode()))
        wait_for(lambda: depot.fleet("export"), 30, "a bill")
        for arguments in (["cap", "show"], ["cap", "clear"], ["pushes"], ["export"], ["export", "--by", "vehicle"]):
            fleet(*arguments)
        assert all(push["ok"] for push in said["fleet pushes"])
        depot.stop("van")
        for arguments in (["release", "van"], ["retire", "van"], ["enrol", "new"], ["renew"], ["backup", "b.sqlite"]):
            fleet(*arguments)
        depot.stop("aggregator")
        fleet("restore", "b.sqlite")

        heard = [spy.events.get() for _ in range(spy.events.qsize())]
        heard = [event for event in heard if isinstance(event, Received)]
        said["topics"] = dict.fromkeys(event.topic.rstrip("0123456789") for event in heard)
        said["results"] = [json.loads(event.payload) for event in heard if event.topic == "operator/result"]
        return said


def test_a_running_fleets_keys_topics_and_metrics(released, tmp_path):
    before = live_fleet(tmp_path / "before", released, released)
    today = live_fleet(tmp_path / "today", released, BIN)
    assert len(before["topics"]) == 11
    assert sorted(shape(before) - shape(today)) == []


def offline(folder, bin):
    folder.mkdir()
    (folder / "log.csv").write_text(LOG)
    (folder / "prices.csv").write_text(
        "time,price\n" + "".join(f"{iso(1_799_622_000 + h * 3600)},0.{2 + h % 3}\n" for h in range(72))
    )
    (folder / "trips").mkdir()
    (folder / "trips/fleet.csv").write_text(DRIVING)
    (folder / "trips/prices.csv").write_text((folder / "prices.csv").read_text())
    (folder / "case").mkdir()
    (folder / "case/sessions.csv").write_text(LOG)
    (folder / "case/prices.csv").write_text((folder / "prices.csv").read_text())
    (folder / "case/cap.csv").write_text("time,kw\n2027-01-11T00:00Z,10\n")
    init = "--vehicle van --fleet depot --timezone UTC --broker mqtt://127.0.0.1:1 --capacity-kwh 60 --model alfen"
    init += " --consumption 18kWh/100km --url tcp://127.0.0.1:1 --max-amps 16 --phases 3 --volts 230"
    commands = (
        f"valleyfill init {init} --days Mon-Fri --leave 7:30 --back 17:00 --distance 40km",
        "valleyfill trip add --days Sat --leave 9:00 --back 12:00 --distance 20km --name Shop",
        "valleyfill trip skip",
        "valleyfill trip remove Shop",
        "valleyfill plan --prices prices.csv --at 2027-01-11T20:00 --soc 10",
        "valleyfill-fleet init --cap-kw 10",
        "valleyfill-fleet prices show prices.csv",
        "valleyfill-sim study log.csv --prices prices.csv --cap 10 --compare",
        "valleyfill-sim study log.csv --prices prices.csv --find-cap --policy least-laxity",
        "valleyfill-sim study trips --policy standard --cap 100",
        "valleyfill-sim demo --case case --headless",
        "valleyfill-sim faults --count 1 --seed 1",
    )
    said = {line: answer(bin / line.split()[0], *line.split()[1:], cwd=folder) for line in commands}
    said[commands[-1]]["kinds"] = {}  # a count for each kind that happened to strike
    return said


def test_the_keys_of_commands_that_need_no_fleet(released, tmp_path):
    before = offline(tmp_path / "before", released)
    today = offline(tmp_path / "today", BIN)
    assert sorted(shape(before) - shape(today)) == []
