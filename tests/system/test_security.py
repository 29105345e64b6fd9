"""What `init` and `enrol` write, against real Mosquitto."""

import json
import re
import signal
import ssl
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
import trustme

import agent.config
from aggregator.setup import config_templates
from tests.closed_fleet import ClosedFleet, operate
from tests.files import due, write_agent
from tests.processes import wait_for
from valleyfill.model.errors import InputError
from valleyfill.runtime.broker_config import Broker

SAMPLES = Path(__file__).parents[2] / "config"
LONG_AGO = {"not_before": datetime(2001, 1, 1, tzinfo=UTC), "not_after": datetime(2002, 1, 1, tzinfo=UTC)}
LEAVES = ("request", "meter", "status", "online", "grant", "receipt")
TOPICS = [f"vehicle/{name}/{leaf}" for name in ("van-07", "van-08") for leaf in LEAVES]
TOPICS += ["clusters", "prices/0", "operator/prices", "operator/cap", "operator/result"]


@pytest.fixture
def fleet(processes):
    return ClosedFleet(processes, "van-07", "van-08")


def test_each_login_reads_and_writes_only_its_own_topics(fleet):
    fleet.start_broker()
    hub, van, operator = (fleet.login(name) for name in ("aggregator", "van-07", "operator"))
    van.send(*TOPICS)
    operator.send(*TOPICS)
    hub.send("prices/1")
    assert hub.heard_before("prices/1") == [*TOPICS[:4], "operator/prices", "operator/cap"]
    assert van.heard_before("prices/1") == operator.heard_before("prices/1") == []
    hub.send(*TOPICS, "prices/1")
    assert van.heard_before("prices/1") == [*TOPICS[4:6], "clusters", "prices/0"]
    assert operator.heard_before("prices/1") == ["clusters", "prices/0", "operator/result"]


def test_a_further_operator_listens_while_the_first_pushes_and_has_only_its_rights(fleet):
    fleet.start_broker()
    acl = (fleet.folder / "mosquitto.acl").read_text()
    password_file = fleet.folder / "operator-script.password"

    def reload(times):
        fleet.mosquitto.send_signal(signal.SIGHUP)
        wait_for(lambda: fleet.mosquitto.log.read_text().count("Reloading") == times, 10, "it reloads")
        return fleet.login("operator-script@depot", password_file=password_file)

    operate(fleet.config, "enrol", "script", "--operator")
    password = password_file.read_text()
    operate(fleet.config, "enrol", "script", "--operator")
    assert (password_file.read_text(), password_file.stat().st_mode & 0o777) == (password, 0o640)
    script = reload(1)
    hub = fleet.login("aggregator")
    fleet.login("operator").send("operator/prices")
    script.send(*TOPICS)
    hub.send(*TOPICS, "prices/1")
    assert hub.heard_before(TOPICS[0]) == ["operator/prices", "operator/prices", "operator/cap"]
    assert script.heard_before("prices/1") == ["clusters", "prices/0", "operator/result"]

    operate(fleet.config, "retire", "script", "--operator")
    assert ((fleet.folder / "mosquitto.acl").read_text(), password_file.exists()) == (acl, False)
    password_file.write_text(password)
    assert "refused the login" in reload(2).refusal
    with pytest.raises(InputError, match='no operator is called "script"'):
        operate(fleet.config, "retire", "script", "--operator")
    with pytest.raises(InputError, match="--max-kw: it is for a vehicle"):
        operate(fleet.config, "enrol", "script", "--operator", "--max-kw", 11)


def test_a_vehicle_cannot_take_anothers_client_id(fleet):
    fleet.start_broker()
    van = fleet.login("van-07", client="same")
    assert not fleet.login("van-08", client="same").refusal
    fleet.login("aggregator").send("clusters")
    assert van.heard_before("clusters") == []


def test_a_wrong_login_gets_nothing_and_is_told_why(fleet, tmp_path):
    fleet.start_broker()
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    assert "refused the login" in fleet.login("").refusal
    assert "password" in fleet.login("van-07", password_file=fleet.folder / "vehicles/van-08/broker.password").refusal
    assert "certificate is not trusted" in fleet.login("van-07", ca_file=tmp_path / "other.pem").refusal
    assert "certificate is not trusted" in fleet.login("van-07", ca_file=None).refusal
    assert "mqtts://" in fleet.login("van-07", tls=False).refusal


@pytest.mark.parametrize(("name", "dates", "words"), [("127.0.0.1", LONG_AGO, "expired"), ("a.test", {}, "host name")])
def test_a_wrong_broker_certificate_is_named_and_renew_mends_it(fleet, tmp_path, name, dates, words):
    authority = trustme.CA()
    issued = authority.issue_cert(name, **dates)
    issued.cert_chain_pems[0].write_to_path(fleet.folder / "broker.pem")
    issued.private_key_pem.write_to_path(fleet.folder / "broker.key")
    authority.cert_pem.write_to_path(tmp_path / "other.pem")
    fleet.start_broker()
    assert words in fleet.login("van-07", ca_file=tmp_path / "other.pem").refusal
    fleet.mosquitto.kill()
    fleet.mosquitto.wait()
    operate(fleet.config, "renew", "--host", "depot.test")
    fleet.start_broker()
    assert not fleet.login("van-07", ca_file=fleet.folder / "vehicles/van-07/ca.pem").refusal


def test_the_secrets_that_a_running_unit_hides_are_not_replaced_by_files_that_it_does_not(tmp_path):
    config = tmp_path / "fleet.toml"
    key = tmp_path / "broker.key"
    operate(config, "init")
    unit = (SAMPLES.parent / "systemd/valleyfill-fleet.service").read_text()
    hidden = [tmp_path / name for name in re.findall(r"-/etc/valleyfill-fleet/(\S+)", unit)]
    inodes = [path.stat().st_ino for path in hidden]
    old_key = key.read_bytes()
    operate(config, "enrol", "van-07")
    assert "aggregator" not in operate(config, "renew")
    assert (key in hidden, key.read_bytes() != old_key) == (True, True)
    assert [path.stat().st_ino for path in hidden] == inodes

    (other := tmp_path / "other.key").write_bytes(old_key)
    key.unlink()
    key.symlink_to(other)
    assert "Restart the aggregator too" in operate(config, "renew")
    assert other.read_bytes() == old_key != key.read_bytes()


def test_a_client_certificate_is_a_login(fleet, tmp_path):
    authority = trustme.CA()
    conf = fleet.folder / "mosquitto.conf"
    authority.cert_pem.write_to_path(tmp_path / "clients.pem")
    lines = f"cafile {tmp_path / 'clients.pem'}\nrequire_certificate true\nuse_identity_as_username true\n"
    conf.write_text(conf.read_text() + lines)
    fleet.start_broker()

    def login(name, by=authority, **dates):
        by.issue_cert("a.test", common_name=name, **dates).private_key_and_cert_chain_pem.write_to_path(tmp_path / name)
        return fleet.login("", certificate=(tmp_path / name, tmp_path / name))

    hub = login("aggregator")
    login("van-07").send("vehicle/van-08/request", "vehicle/van-07/request")
    assert hub.heard_before("vehicle/van-07/request") == []
    assert "expired" in login("van-08", **LONG_AGO).refusal
    assert "trust" in login("van-09", trustme.CA()).refusal
    assert "certificate" in fleet.login("").refusal


def test_from_nothing_to_a_live_fleet_and_a_retired_vehicle(processes):
    fleet = ClosedFleet(processes)
    charger = processes.charger()
    fleet.start_broker()
    serve = processes.start("valleyfill-fleet", "serve", cwd=fleet.folder)
    operate(fleet.config, "enrol", "van-07", "--url", charger.url)
    van = fleet.folder.joinpath("vehicles/van-07").rename(processes.folder / "copied")
    (van / "schedule.toml").write_text(due(time.time() + 3600, 80))
    fleet.mosquitto.send_signal(signal.SIGHUP)
    run = processes.start("valleyfill", "run", cwd=van)
    wait_for(lambda: charger.kw == 11.04, 40, "it charges")
    shown = operate(fleet.config, "cap", "set", 30) + operate(fleet.config, "status", "--json")
    assert "refused or cut" not in shown

    assert json.loads(operate(fleet.config, "retire", "van-07", "--json"))["held_kw"] == 0
    assert charger.kw == 0
    assert json.loads(operate(fleet.config, "status", "--json"))["vehicles"] == []
    fleet.mosquitto.send_signal(signal.SIGHUP)
    wait_for(lambda: "refused the login" in run.log.read_text(), 20, "it is shut out")
    for secret in (van / "broker.password", *fleet.folder.glob("*.password")):
        assert secret.read_text().strip() not in shown + run.log.read_text() + serve.log.read_text()
        assert secret.stat().st_mode & 0o007 == 0


def test_init_overwrites_nothing_and_enrolling_again_keeps_the_password(fleet):
    before = {path: path.read_bytes() for path in fleet.folder.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="exists already"):
        operate(fleet.config, "init")
    assert "up to 11.5 kW" in operate(fleet.config, "enrol", "van-07", "--max-kw", "11,5")
    assert [path.name for path, data in before.items() if path.read_bytes() != data] == ["fleet.vehicles.json"]


def test_bad_names_are_refused(fleet):
    for name in ("a/b", "+", "#", "..", "a..b", "=1+1", "@x", "a:b", "a\nb", "", "x" * 65, "operator", "Aggregator"):
        for command in ("enrol", "retire"):
            with pytest.raises(InputError, match="VEHICLE"):
                operate(fleet.config, command, name)
    with pytest.raises(InputError, match="capitals"):
        operate(fleet.config, "enrol", "VAN-07")


def test_vehicles_get_the_host_and_a_certificate_that_a_clock_in_1970_accepts(tmp_path):
    operate(tmp_path / "fleet.toml", "init", "--host", "Depot.test", "--host", "192.0.2.1")
    operate(tmp_path / "fleet.toml", "enrol", "van-07", "--max-kw", 3.7)
    config = agent.config.read_config(tmp_path / "vehicles/van-07/agent.toml")
    assert (config.broker.url, config.settings.max_amps, config.settings.phases) == ("mqtts://depot.test:8883", 16, 1)
    assert "\nlistener 8883\n" in (tmp_path / "mosquitto.conf").read_text()
    assert ssl.cert_time_to_seconds(config.broker.tls_context().get_ca_certs()[0]["notBefore"]) == 0


def test_the_samples_have_the_rules_that_init_writes():
    assert (SAMPLES / "mosquitto.acl").read_text() == config_templates.mosquitto_acl("depot")
    settings = re.findall(r"(?m)^(?:set_|max_|allow_|use_).*", config_templates.mosquitto_conf(Path(), 1, "", ""))
    assert len(settings) == 7
    assert set(settings) <= set((SAMPLES / "mosquitto.conf").read_text().splitlines())


def test_a_systemd_credential_is_used_and_no_error_shows_a_password(tmp_path, monkeypatch):
    path = write_agent(tmp_path / "van", "")
    plain = path.read_text()
    for typed in ('password = "hunter2"', 'password_file = "hunter2"', "password_file = hunter2"):
        path.write_text(plain.replace("[broker]", f'[broker]\nusername = "van"\n{typed}'))
        with pytest.raises(InputError, match="line") as error:
            agent.config.read_config(path).broker.password()
        assert "hunter2" not in str(error.value)
    path.write_text(plain.replace("[broker]", '[broker]\nusername = "van"\npassword_file = "broker.password"'))
    (tmp_path / "broker.password").write_text("hunter2\r\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert agent.config.read_config(path).broker.password() == "hunter2"


def test_only_a_plain_connection_beyond_loopback_draws_a_warning():
    brokers = [Broker("192.0.2.1", 1), Broker("192.0.2.1", 1, True), Broker("::1", 1), Broker("localhost", 1)]
    assert ["not encrypted" in broker.warning for broker in brokers] == [True, False, False, False]
