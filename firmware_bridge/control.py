"""The control loop for every model: guard the current, keep the watchdog armed and fed, and read the meter."""

import math
from dataclasses import dataclass

from firmware_bridge.charger import CAR_REACTION_S, Charger, ChargerError, Reading, Traits
from firmware_bridge.guard import guard

_AUDIT_S = 60.0
_SETTLING_POLL_S = 1.0
_RETRY_S = 2.0
_METER_NOISE_AMPS = 0.05
_CAR_TOLERANCE_AMPS = 1.0


@dataclass(frozen=True, slots=True)
class Observation:
    reading: Reading | None  # None while the charger does not answer
    offered_amps: float
    may_draw_amps: float  # the most that could be flowing
    box_amps: float
    silent_s: float = 0.0
    problem: str = ""


class Controller:
    def __init__(self, charger: Charger, traits: Traits, circuit_amps: float, mono_s: float) -> None:
        self._charger, self._traits, self._circuit_amps = charger, traits, circuit_amps
        self._box_amps = circuit_amps
        self._armed = False
        self._offered_amps = 0.0
        self._changed_s = self._audited_s = self._answered_s = mono_s
        self._trusted_until_s = -math.inf
        # An earlier process may have left the charger on.
        self._risk_amps, self._risk_s = circuit_amps, mono_s
        self.due_s = mono_s

    def step(self, granted_amps: float, mono_s: float) -> Observation | None:
        """Talk to the charger if a poll is due or the current must change."""
        fresh = mono_s < self._trusted_until_s
        amps = guard(granted_amps, self._circuit_amps, self._box_amps, self._traits.step_amps, fresh).amps
        if mono_s < self.due_s and (amps == self._offered_amps or (amps > self._offered_amps and not self._armed)):
            return None
        if amps > 0:
            self._risk_amps, self._risk_s = max(self._risk_amps, amps), mono_s
        try:
            reading = self._exchange(amps, mono_s, after_gap=not (fresh and self._armed))
        except ChargerError as error:
            return self._silent(mono_s, str(error))
        self._answered_s = self._risk_s = mono_s
        self._trusted_until_s = mono_s + self._traits.watchdog_s
        settled = mono_s - self._changed_s >= CAR_REACTION_S
        obeys = reading.amps <= amps + (_CAR_TOLERANCE_AMPS if settled else _METER_NOISE_AMPS)
        self._risk_amps = amps if obeys else reading.amps
        if not obeys:
            self._audited_s = -math.inf if settled else self._audited_s
            self.due_s = mono_s + _SETTLING_POLL_S
        else:
            # A missed poll matters less while the charger is off: its watchdog would only keep it so.
            self.due_s = mono_s + self._traits.watchdog_s * (1 / 3 if amps else 2 / 3)
        return Observation(reading, amps, self._risk_amps, self._box_amps)

    def stop(self) -> bool:
        """Switch off for good. False if that is left to the watchdog."""
        try:
            self._charger.set_amps(0.0)
        except ChargerError:
            return False
        finally:
            self._charger.close()
        return True

    def _exchange(self, amps: float, mono_s: float, after_gap: bool) -> Reading:
        # The setpoint goes first: any other request could feed the watchdog and revive an old one.
        if after_gap or amps != self._offered_amps:
            self._offered_amps, self._changed_s = amps, mono_s
            self._charger.set_amps(amps)
        if after_gap:
            self._arm(mono_s)
        elif mono_s - self._audited_s >= _AUDIT_S:
            self._audited_s = mono_s
            if not self._charger.holds(amps):
                self._charger.set_amps(amps)
                self._arm(mono_s)
        return self._charger.read()

    def _arm(self, mono_s: float) -> None:
        try:
            self._box_amps = self._charger.arm()
        except ChargerError:
            self._trusted_until_s = -math.inf  # no current without a watchdog
            raise
        self._armed, self._audited_s = True, mono_s

    def _silent(self, mono_s: float, problem: str) -> Observation:
        self._armed, self.due_s = False, mono_s + _RETRY_S
        if mono_s - self._risk_s > self._traits.watchdog_s + CAR_REACTION_S:
            # Since then only zeros were sent: either one arrived, or the watchdog ran out.
            self._risk_amps = 0.0
        silent_s = mono_s - self._answered_s
        return Observation(None, self._offered_amps, self._risk_amps, self._box_amps, silent_s, problem)
