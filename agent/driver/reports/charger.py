"""A charger as `valleyfill probe` shows it, whether the command or the running agent read it."""

from dataclasses import replace
from urllib.parse import quote

from firmware_bridge.charger import ChargerInfo, Reading, State
from firmware_bridge.models import Installed
from valleyfill.runtime.command_socket import Json


def charger_json(
    installed: Installed, reading: Reading | None, info: ChargerInfo | None, fixes: list[str], armed: bool = False
) -> Json:
    """The report of `valleyfill probe`. `armed` says that an agent has made its start-up writes."""
    model = installed.model
    supply = installed.supply
    measured = reading if reading and not reading.estimated else None
    if reading and reading.state is State.FAULT:
        advice = "See its manual." if armed else "Some boxes do until an agent talks to them; otherwise see its manual."
        fixes = [*fixes, f"It reports a fault. {advice}"]
    failsafe_kw = None if info is None else round(info.failsafe_draw_amps * supply.phases * supply.volts / 1000, 2)
    if info:
        fixes = [*fixes, *(_failsafe_fixes(info) if armed else _fixes_before_arming(installed, info))]
    if info and info.rating_amps < supply.amps:
        fixes = [*fixes, f"It gives {info.rating_amps:g} A at most, which is less than max_amps."]
    if info and info.failsafe_draw_amps > supply.amps:
        over = f"By itself, as after a reboot, it can give {info.failsafe_draw_amps:g} A, which is more than max_amps"
        fixes = [*fixes, f"{over}. Lower that on the box to what the circuit can carry."]
    return {
        "model": model.name,
        "url": _url(installed),
        "answers": reading is not None,
        "state": reading.state.value if reading else None,
        "amps": round(measured.amps, 2) if measured else None,
        "power_kw": round(measured.power_w / 1000, 3) if measured else None,
        "watchdog_s": _watchdog_s(info),
        "floor_kw": failsafe_kw,
        "fixes": [fix for fix in fixes if fix],
    }


def failsafe_text(info: ChargerInfo) -> str:
    parts = []
    if info.failsafe_draw_amps:
        parts.append(f"up to {info.failsafe_draw_amps:g} A")
    if info.keeps_setpoint:
        parts.append("its last setpoint")
    return f"If the agent dies, the charger may go on giving {' or '.join(parts)}, which takes room under the cap."


def _watchdog_s(info: ChargerInfo | None) -> float | None:
    if info is None or (info.lapsed and not info.watchdog_s):
        return None
    return info.watchdog_s or info.slow_watchdog_s


def _failsafe_fixes(info: ChargerInfo) -> list[str]:
    return [f"{failsafe_text(info)} {info.advice}".strip()] if info.failsafe_draw_amps or info.keeps_setpoint else []


def _fixes_before_arming(installed: Installed, info: ChargerInfo) -> list[str]:
    """The fixes for a charger that no agent has set up yet, leaving out what the agent will set by itself."""
    model = installed.model
    notes = []
    if info.lapsed and not info.watchdog_s:
        notes.append("Its watchdog has run out, as it does with no agent. Probe again while the agent runs.")
    if info.lapsed or (model.watchdog_range_s and not info.lacks_watchdog):
        info = replace(info, watchdog_s=installed.watchdog_s)
    if info.failsafe_amps and model.profile and "failsafe" in model.profile.startup:
        now = f"Its failsafe current is {info.failsafe_amps:g} A for now."
        notes.append(f"{now} The agent will ask for 0 A: probe again while it runs.")
        info = replace(info, failsafe_amps=0.0)
    return [*_failsafe_fixes(info), *notes]


def _url(installed: Installed) -> str:
    address = installed.address
    model = installed.model
    line = installed.address.line
    options = []
    if address.unit != model.unit:
        options.append(f"unit={address.unit}")
    if address.transparent:
        options.append("framing=rtu")
    if line:
        names = [name for name in ("baud", "parity", "stopbits") if getattr(line, name) != getattr(model.line, name)]
        options += [f"{name}={getattr(line, name)}" for name in names]
    host = f"[{address.target}]" if ":" in address.target else address.target
    base = (
        f"{'rtu' if model.profile else 'serial'}://{quote(address.target)}" if line else f"tcp://{host}:{address.port}"
    )
    return f"{base}?{'&'.join(options)}".removesuffix("?")
