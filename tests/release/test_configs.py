"""Every config key, model and profile of the release is still read, to the same effect."""

import shutil
import subprocess
from pathlib import Path

import trustme

from tests.files import at, price_table, toml
from tests.formats.test_formats import assert_nothing_is_lost
from tests.processes import BIN
from tests.release.depot import answer

LIST_KEYS = Path(__file__).with_name("list_keys.py")
CERTIFICATE = {"cert_file": "client.pem", "key_file": "client.pem"}
LOGIN = {"username": "me", "password_file": "secret", **CERTIFICATE}
BROKER = {"url": "mqtts://127.0.0.1:1", "ca_file": "client.pem", **LOGIN}
AGENT = {
    "vehicle": "van",
    "fleet": "depot",
    "timezone": "Europe/Berlin",
    "schedule": "schedule.toml",
    "state_dir": "state",
    "mounted": "vehicle",
    "broker": BROKER,
    "battery": {"capacity_kwh": 60, "consumption": "18 kWh/100km", "efficiency": 0.85, "taper_above": "80%"},
    "charger": {"model": "heidelberg", "url": "tcp://127.0.0.1:1?unit=3", "max_amps": 16, "phases": 3, "volts": 235}
    | {"watchdog_s": 20},
    "meter": {"model": "sdm630", "url": "rtu:///dev/null?unit=2&baud=9600&parity=N&stopbits=1"},
    "notify": {"url": ["json://127.0.0.1:1"]},
    "page": {"listen": "127.0.0.1:1", "token_file": "secret"},
    "home_assistant": {"prefix": "ha", "broker": BROKER | {"username": "home"}},
}
VARIANTS = (
    {"hybrid": {"tank": "40 l", "consumption": "6 l/100km", "fuel_price": "9/l"}},
    {"level": {"source": "mqtt", "topic": "car/soc", "key": "soc", "broker": BROKER | {"username": "level"}}},
    {"level": {"source": "wican", "topic": "car/soc"}},
    {"level": {"source": "ovms", "car": "me/van"}},
    {"level": {"source": "teslamate", "car": 1, "broker": BROKER}},
    {"level": {"source": "elm327", "url": "serial:///dev/null", "profile": "standard"}},
)
SCHEDULE = """reserve = "15%"
minimum = "20%"
top_up = "70%"
holidays = [2027-01-14]
[[trip]]
name = "Work"
days = "Mon-Fri"
leave = "07:30"
back = "09:00"
distance = "40 km"
skip = [2027-01-13]
[[trip]]
date = 2027-01-16
leave = "10:00"
back = "11:00"
distance = "5 km"
no_charger_after = true
[[trip]]
date = 2027-01-15
leave = "06:00"
charge_to = "100%"
replaces_usual = true
"""
FLEET = {
    "fleet": "depot",
    "timezone": "Europe/Berlin",
    "state_dir": "state",
    "slot_minutes": 30,
    "horizon_hours": 48,
    "keep_days": 30,
    "cap_kw": 40,
    "hard_limit_kw": 35,
    "prices": "tariff.toml",
    "history": "history.csv",
    "fee_per_kwh": 0.1,
    "tax": "19%",
    "trusted": ["van"],
    "policy": "adjusted",
    "fallback_kw": {"other": 4.2},
    "broker": BROKER,
    "operator": LOGIN,
    "dashboard": {"listen": "127.0.0.1:1", **LOGIN},
}
CAPS = ({"cap": "cap.toml"}, {"cap": "load.csv", "cap_share": "90%", "peak_kw": 30})
WEEKLY = """{0} = 9
timezone = "Europe/London"
[[band]]
days = "daily"
season = "Jan-Dec"
from = "22:00"
until = "06:00"
{0} = 4
"""
PLAN = ("valleyfill", "plan", "--prices", "prices.csv", "--at", "2027-01-11T20:00", "--soc", "10", "--config")


def write_files(folder):
    trustme.CA().issue_cert("van").private_key_and_cert_chain_pem.write_to_path(folder / "client.pem")
    files = {
        "secret": "0123456789abcdef",
        "schedule.toml": SCHEDULE,
        # Over a quarter of the hours are cheap. With fewer, the release wrongly bought top-ups at the day rate.
        "prices.csv": price_table({(at("23:00", day), at("6:00", day + 1)): 0.1 for day in range(7)}),
        "tariff.toml": WEEKLY.format("price"),
        "cap.toml": WEEKLY.format("kw"),
        "load.csv": "time,end,load_kw\n2020-01-01T00:00Z,2190-01-01T00:00Z,7\n",
        "history.csv": "arrive,depart,kwh\n2027-01-11T18:00Z,2027-01-12T06:00Z,20\n",
    }
    files |= {f"agent-{number}.toml": toml(AGENT | variant) for number, variant in enumerate(VARIANTS)}
    files |= {f"fleet-{number}.toml": toml(FLEET | variant) for number, variant in enumerate(CAPS)}
    for name, text in files.items():
        (folder / name).write_text(text)


def test_every_config_key(released, tmp_path):
    write_files(tmp_path)
    commands = [(*PLAN, path.name) for path in tmp_path.glob("agent-*")]
    commands += [("valleyfill-fleet", "cap", "show", "--config", path.name) for path in tmp_path.glob("fleet-*")]
    for program, *arguments in commands:
        before = answer(released / "python", "-P", LIST_KEYS, "keys.log", program, *arguments, cwd=tmp_path)
        today = answer(BIN / program, *arguments, cwd=tmp_path)
        if program == "valleyfill":
            assert today["slots"]
            assert_nothing_is_lost(*([plan["slots"], plan["cost"], plan["shortfall_kwh"]] for plan in (before, today)))
        else:
            assert {row["kw"] for row in today} == {row["kw"] for row in before}
    lines = [line.split() for line in (tmp_path / "keys.log").read_text().splitlines()]
    used, known = ({key for how, key in lines if how == word} for word in ("used", "known"))
    assert len(used) > 80
    assert known - used == set(), "the files above must use every key that the release knows"


def test_every_model_and_every_copy_of_a_released_profile(released, tmp_path):
    write_files(tmp_path)
    shipped = next(released.parent.glob("lib/*/site-packages/firmware_bridge"))
    copies = [Path(shutil.copy(path, tmp_path)).name for path in shipped.glob("profiles/*.toml")]
    names = ["openevse", *(name.removesuffix(".toml") for name in copies)]
    configs = [{"charger": AGENT["charger"] | {"model": model, "watchdog_s": None}} for model in names + copies]
    for path in shipped.glob("vehicles/*.toml"):
        shutil.copy(path, tmp_path)
        configs += [{"level": VARIANTS[-1]["level"] | {"profile": profile}} for profile in (path.stem, path.name)]
    assert len(configs) == 13 + 12 + 2 * 4
    for config in configs:
        (tmp_path / "agent.toml").write_text(toml(AGENT | config))
        done = subprocess.run([BIN / "valleyfill", "trip", "list"], capture_output=True, text=True, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
