import json
import socket
import ssl
import time

import pytest
import trustme

from firmware_bridge.site_meters import web
from firmware_bridge.site_meters.digest import Digest
from firmware_bridge.site_meters.measurement import Measurement


def ok(body):
    return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)


def canned(bench, model, reply, **setup):
    bench.build(model)
    bench.open(f"http://127.0.0.1:{bench.answering(lambda _, connection: connection.sendall(reply))}", **setup)


def test_a_recorded_answer_of_a_shelly(bench, real_data):
    recorded = (real_data / "data/site/meters/shelly_pro3em_em0.json").read_bytes()
    canned(bench, "shelly-pro-3em", ok(recorded))
    measured = bench.measured()
    fields = json.loads(recorded)
    assert sum(measured.amps) == pytest.approx(fields["total_current"], abs=0.01)
    assert measured.power_w == pytest.approx(fields["total_act_power"], abs=0.1)
    canned(bench, "shelly-pro-3em", ok((real_data / "data/site/meters/shelly_pro3em_emdata0.json").read_bytes()))
    assert "no current for L1" in bench.problem()


def test_the_digest_of_rfc_7616s_example(monkeypatch):
    monkeypatch.setattr("secrets.token_hex", lambda _: "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ")
    nonce = "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v"
    challenge = f'Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm=SHA-256, nonce="{nonce}"'
    header = Digest(challenge, "Mufasa", "Circle of Life").header("/dir/index.html")
    assert 'response="753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"' in header


def test_a_shellys_nonce_is_used_until_it_lapses_and_then_no_poll_fails(bench):
    meter = bench.build("shelly-pro-3em", password="secret")
    bench.serve(secret=lambda: "secret")
    bench.measured(5)
    assert meter.nonces_given == 1
    bench.now_s += 3600
    bench.measured(0.5)
    assert meter.nonces_given == 2


def test_a_wrong_password_is_tried_seldom_and_never_shown_and_a_mended_one_is_taken(bench):
    meter = bench.build("shelly-pro-3em", password="right-one")
    typed = ["wrong-one"]
    bench.serve(secret=lambda: typed[0])
    problem = bench.problem(9)
    assert ("refuses the password" in problem, "-one" in problem, meter.nonces_given) == (True, False, 2)
    typed[0] = "right-one"
    bench.measured(2)


def test_a_shelly_that_needs_a_password_says_so(bench):
    bench.build("shelly-pro-3em", password="secret")
    bench.serve()
    assert "password_file" in bench.problem()


def test_a_shelly_may_change_its_profile(bench):
    meter = bench.build("shelly-pro-3em")
    bench.serve()
    for meter.monophase in (False, True, False):
        assert all(isinstance(told, Measurement) for told in bench.run_for(1) or [None])


@pytest.mark.parametrize("monophase", [False, True])
def test_a_shelly_that_reports_a_fault_is_not_believed(bench, monophase):
    meter = bench.build("shelly-pro-3em", monophase=monophase, errors=("phase_sequence",))
    bench.serve()
    bench.measured()
    meter.errors = ("ct_type_not_set",)
    assert "does not know its clamps" in bench.problem()


@pytest.mark.parametrize("setup", [{}, {"secret": lambda: "T"}], ids=["v1", "v2"])
def test_a_homewizard_behind_a_slow_meter_tells_each_telegram_once(bench, setup):
    bench.build("homewizard", version=42, token="T")
    bench.serve(**setup)
    bench.run_for(10)
    told = bench.run_for(30)
    assert [each.good_for_s for each in told] == [25] * 3
    assert told[-1].amps == pytest.approx(bench.amps, abs=0.1)


def test_a_homewizard_tells_a_steady_value_again_after_a_period_unless_its_telegram_is_the_same(bench):
    bench.build("homewizard", version=42, token="T", frozen=True)
    bench.serve()
    assert [type(told) for told in bench.run_for(25)] == [Measurement] * 3
    bench.serve(secret=lambda: "T")
    assert len(bench.run_for(25)) == 1
    assert "old telegram" in bench.problem()


def test_a_homewizard_on_a_meter_with_only_a_total_serves_one_line(bench):
    bench.amps = [18]
    bench.build("homewizard", version=22)
    bench.serve()
    assert bench.measured().amps == pytest.approx([20], abs=0.1)
    bench.serve(lines=3)
    assert "only the total power" in bench.problem()


def test_a_homewizard_that_refuses_names_the_fix(bench):
    bench.build("homewizard", v1_enabled=False, token="right")
    bench.serve()
    assert "switch that on in the HomeWizard app" in bench.problem()
    for token, words in (("wrong", "refuses the token"), ("right\r\nX: y", "holds more than a token")):
        bench.serve(secret=lambda token=token: token)
        assert words in bench.problem()


def test_a_homewizard_over_tls_is_trusted_only_by_its_makers_certificate(bench, tmp_path):
    meter = bench.build("homewizard", token="T")
    maker = trustme.CA()
    maker.cert_pem.write_to_path(tmp_path / "maker.pem")
    trustme.CA().cert_pem.write_to_path(tmp_path / "other.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    maker.issue_cert("appliance.invalid").configure_cert(context)
    requests = []

    def answer(request, connection):
        requests.append(request)
        connection.sendall(meter.serve(bytearray(request), True))

    url = f"https://127.0.0.1:{bench.answering(answer, lambda plain: context.wrap_socket(plain, server_side=True))}"
    for ca_file in (None, tmp_path / "other.pem"):
        bench.open(url, secret=lambda: "T", ca_file=ca_file)
        assert "not trusted" in bench.problem(0.5)
    assert requests == []
    bench.open(url, secret=lambda: "T", ca_file=tmp_path / "maker.pem")
    assert bench.measured(2).amps == pytest.approx(bench.amps, abs=0.05)
    assert (len(requests), bench.connections) == (4, 3)


def test_a_connection_that_the_device_drops_after_each_answer_fails_no_poll(bench):
    meter = bench.build("shelly-pro-3em")

    def answer(request, connection):
        meter.advance(bench.now_s)
        connection.sendall(meter.serve(bytearray(request), True))
        connection.shutdown(socket.SHUT_RDWR)

    bench.open(f"http://127.0.0.1:{bench.answering(answer)}")
    assert {type(told) for told in bench.run_for(3)} == {Measurement}


def test_a_chunked_answer_is_read(bench):
    parts = [b'{"power_w": 2300, "power_l1_w"', b': 2300, "current_l1_a": 10.25}', b""]
    body = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in parts)
    canned(bench, "homewizard", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + body, lines=1)
    assert [told.amps for told in bench.run_for(2)] == [(10.25,)]


@pytest.mark.parametrize("model", ["shelly-pro-3em", "homewizard"])
@pytest.mark.parametrize(
    ("reply", "words"),
    [
        pytest.param(b"HTTP/1.1 302 Found\r\nLocation: /x\r\nContent-Length: 0\r\n\r\n", "redirects", id="redirect"),
        pytest.param(ok(b" " * 100_000), "over 64 kB", id="large"),
        pytest.param(ok(b"[" * 50_000), "no JSON object", id="deep"),
        pytest.param(ok(b"<html>"), "no JSON object", id="a page"),
        pytest.param(ok(b"{}"), "it gives no", id="empty"),
        pytest.param(ok(b'{"a_current": NaN, "active_power_w": NaN}'), "cannot be true", id="NaN"),
        pytest.param(ok(b'{"a_current": true, "active_power_w": "5"}'), "cannot be true", id="no number"),
        pytest.param(b"SSH-2.0\r\n", "does not answer in HTTP", id="another protocol"),
        pytest.param(b"HTTP/1.1 429 No\r\nContent-Length: 0\r\n\r\n", "busy", id="busy"),
    ],
)
def test_a_bad_answer_is_a_problem(bench, model, reply, words):
    canned(bench, model, reply)
    assert words in bench.problem(0.5)
    assert bench.connections == 1


def test_an_answer_that_trickles_is_given_up(bench, monkeypatch):
    monkeypatch.setattr(web, "TIMEOUT_S", 0.2)

    def trickle(_, connection):
        connection.sendall(b"HTTP/1.1 200 OK\r\nX: ")
        while True:
            connection.sendall(b"x")
            time.sleep(0.02)

    bench.build("homewizard")
    bench.open(f"http://127.0.0.1:{bench.answering(trickle)}")
    assert "does not answer" in bench.problem(0.5)
