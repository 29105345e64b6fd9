"""Finds what answers on a charger's line, and what to fix. Only `watchdog_test` writes."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from agent.driver.reports.charger import charger_json, failsafe_text
from firmware_bridge import models
from firmware_bridge.address import Address
from firmware_bridge.charger import (
    CAR_REACTION_S,
    DRAWING_AMPS,
    Charger,
    ChargerError,
    ClosedError,
    Job,
    RefusedError,
    State,
    Supply,
)
from firmware_bridge.control.loop import Controller, Observation
from firmware_bridge.models import Installed
from valleyfill.runtime.command_socket import Json

_T = TypeVar("_T")
_QUICK_S = 0.15
_SEARCH_S = 8.0
_LINGER_S = 0.7  # a gateway may keep a closed connection this long, and send it the next one's replies
_START_S = 60.0
_CHARGE_S = 3.0
_ABOVE_FAILSAFE_AMPS = 4.0
_TOLERANCE_AMPS = 1.0
_RAMP_S = 20.0
SERIAL_MODELS = (
    "heidelberg",
    "evse-din",
    "phoenix-ev-cc",
    "mennekes-compact",
    "abb-terra-ac",
    "abl-emh1",
    "openevse",
)


def look(installed: Installed) -> Json:
    """Read the configured charger. If it is silent, try other framings, line settings and unit ids."""
    try:
        return _read(installed, 1.0)
    except ChargerError as error:
        fixes = [f"{error}."]
        if not isinstance(error, ClosedError | RefusedError) and (found := _find_other_settings(installed)):
            fixes.append(f'It answers with other settings. In agent.toml: url = "{found["url"]}"')
        elif not (isinstance(error, ClosedError) and installed.address.line):
            fixes.append(installed.model.hint)
            if not isinstance(error, ClosedError | RefusedError) and _other_framings(installed):
                fixes.append("A gateway that passes serial frames on unchanged needs ?framing=rtu in the url.")
        return charger_json(installed, None, None, fixes)


def scan(port: str) -> Json:
    """Look on a serial port for every serial model, at its usual settings and then at others."""
    usual = [
        Installed(model, Address(port, 0, model.unit, model.line), Supply(16, 3, 230), model.traits.watchdog_s)
        for model in map(models.load_model, SERIAL_MODELS)
    ]
    others = [list(_variations(installed)) for installed in usual]
    in_turns = (row[turn] for turn in range(max(map(len, others))) for row in others if turn < len(row))
    try:
        if found := _search(iter([*usual, *in_turns])):
            return found
        fixes = ["Nothing answers. Check the power, swap the wires A and B, and check the unit id and the parity."]
        fixes += [f"{installed.model.name}: {installed.model.hint}" for installed in usual]
    except ClosedError as error:
        fixes = [f"{error}.".replace(" (unit 1)", "")]
    return charger_json(usual[0], None, None, fixes) | {"model": None, "url": port}


def watchdog_test(installed: Installed, say: Callable[[str], None]) -> Json:
    """Charge at a low current, fall silent, and see what the charger does. It is left switched off."""
    charger = models.open_charger(installed, time.monotonic)
    traits = installed.model.traits
    # No pause between a stop and a start, so as not to keep the installer waiting.
    controller = Controller(charger, replace(traits, pause_s=0.0), installed.supply.amps, time.monotonic())
    try:
        ok, message = _test(charger, controller, traits.min_amps, say)
    except ChargerError as error:
        ok = False
        message = f"{error}."
    finally:
        stopped = controller.stop()
    if not stopped:
        message += " It did not hear the last stop: unplug the car."
    return {"ok": ok and stopped, "message": message}


def _test(charger: Charger, controller: Controller, amps: float, say: Callable[[str], None]) -> tuple[bool, str]:
    say(f"Charging at {amps:g} A.")
    seen = _charge(controller, amps, DRAWING_AMPS, _START_S)
    if seen.reading and seen.reading.state is State.UNPLUGGED:
        return False, "No car is plugged in."
    if not (_draws(seen, DRAWING_AMPS) and seen.info):
        return False, f"The car took no power. Is it full, or waiting for a timer of its own? {seen.advice}".strip()
    info = seen.info
    if info.keeps_setpoint:
        return False, "It charges, but no watchdog would stop it. The fleet books what it could be left on."
    above_amps = info.failsafe_amps + 2 * _TOLERANCE_AMPS
    if info.failsafe_amps:
        say(f"Its watchdog falls back to {info.failsafe_amps:g} A, so the current is raised above that.")
        seen = _charge(controller, info.failsafe_amps + _ABOVE_FAILSAFE_AMPS, above_amps, _RAMP_S)
    wait_s = info.watchdog_s + CAR_REACTION_S
    say(f"The car draws power. Falling silent for {wait_s:.0f} s.")
    time.sleep(wait_s)
    # This read may feed the watchdog and revive the offer, but it is over before any car could start again.
    reading = _finish(charger.read())
    if reading.amps < DRAWING_AMPS:
        return True, "The watchdog stopped the charge."
    if not info.failsafe_amps or (reading.amps > info.failsafe_amps + _TOLERANCE_AMPS and not reading.estimated):
        return False, f"The watchdog did NOT stop the charge: the car still draws {reading.amps:.1f} A."
    if (_draws(seen, above_amps) and not reading.estimated) or _finish(charger.survey()).lapsed:
        return True, f"The watchdog works: it falls back to {info.failsafe_amps:g} A. {failsafe_text(info)}"
    return (
        False,
        f"The test cannot tell: the car was not seen to draw more than the fallback of {info.failsafe_amps:g} A.",
    )


def _charge(controller: Controller, amps: float, least_amps: float, within_s: float) -> Observation:
    """Offer `amps` until the car has drawn `least_amps` for a moment, or is found to be missing."""
    until_s = time.monotonic() + within_s
    drawing = False
    seen = None
    while seen is None or time.monotonic() < until_s:
        seen = controller.step(amps, time.monotonic()) or seen
        if seen and seen.reading is None:
            raise ChargerError(seen.problem)
        if seen and seen.reading and seen.reading.state is State.UNPLUGGED:
            break
        if not drawing and seen and _draws(seen, least_amps):
            drawing = True
            until_s = time.monotonic() + _CHARGE_S
        time.sleep(0.05)
    return seen


def _draws(seen: Observation, least_amps: float) -> bool:
    return seen.reading is not None and seen.offered_amps > 0 and seen.reading.amps >= least_amps


def _read(installed: Installed, timeout_s: float) -> Json:
    with contextlib.closing(models.open_charger(installed, time.monotonic, timeout_s)) as charger:
        reading = _finish(charger.read())
        info = _finish(charger.survey())
        problem = getattr(charger, "problem", "")
    return charger_json(installed, reading, info, [problem and f"Meter: {problem}.", charger.advice()])


def _find_other_settings(installed: Installed) -> Json | None:
    for address in _other_framings(installed):
        time.sleep(_LINGER_S)
        with contextlib.suppress(ChargerError):
            return _read(replace(installed, address=address, meter=None), 1.0)
    return _search(_variations(installed))


def _other_framings(installed: Installed) -> list[Address]:
    """The address with the other framing: a gateway either converts to Modbus TCP, or passes serial frames on."""
    address = installed.address
    if address.line or not installed.model.shares_line:
        return []
    return [replace(address, transparent=not address.transparent)]


def _search(candidates: Iterator[Installed]) -> Json | None:
    until_s = time.monotonic() + _SEARCH_S
    for installed in candidates:
        if time.monotonic() > until_s:
            break
        try:
            return _read(replace(installed, meter=None), _QUICK_S)
        except ClosedError:
            if installed.address.line:
                raise
        except ChargerError:
            continue
    return None


def _variations(installed: Installed) -> Iterator[Installed]:
    address = installed.address
    line = installed.address.line
    lines = [replace(line, parity=parity) for parity in "NE"] if line else []
    lines += [replace(line, baud=baud) for baud in (9600, 19200)] if line else []
    units = (installed.model.unit, *range(1, 17), 255) if installed.model.profile else ()
    framings = _other_framings(installed)
    others = [*framings, *(replace(address, line=other) for other in lines)]
    others += [replace(each, unit=unit) for unit in units for each in (address, *framings)]
    return (replace(installed, address=other) for other in dict.fromkeys(others) if other != address)


def _finish(job: Job[_T]) -> _T:
    """Run a job that is paced by time.monotonic to its end, sleeping through its waits."""
    try:
        while True:
            time.sleep(max(0.0, next(job) - time.monotonic()))
    except StopIteration as end:
        result: _T = end.value
        return result
