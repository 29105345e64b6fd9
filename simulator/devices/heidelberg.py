"""A Heidelberg Energy Control, register layout 1.0.8, as public descriptions have it."""

import math
from collections.abc import Collection

from simulator.devices.modbus_frames import ILLEGAL_ADDRESS, ILLEGAL_VALUE, ModbusDevice, RefusalError
from simulator.devices.outlet import Outlet

_FAULT_LASTS_S = 10.0
_STANDBY_AFTER_S = 600.0
_WATCHDOG_MS = 257
_STANDBY = 258
_UNLOCKED = 259
_SETPOINT = 261
_FAILSAFE = 262
_WITHOUT = {_WATCHDOG_MS: 0, _STANDBY: 4}  # how a charger behaves that lacks the register


class Heidelberg(ModbusDevice):
    broken = False  # a fault of its own, such as a ground fault
    layout = 0x0108  # before it, standby and the lock are only for writing
    lacks: Collection[int] = ()  # the connect series has no standby, and by one report no watchdog

    def __init__(self, outlet: Outlet, rating_amps: int = 16) -> None:
        self.outlet = outlet
        self._rating_amps = rating_amps
        self.reboot()

    def reboot(self) -> None:
        self.holding = {_WATCHDOG_MS: 15000, _STANDBY: 0, _UNLOCKED: 1, _SETPOINT: 0, _FAILSAFE: 0}
        self.holding |= {address: word for address, word in _WITHOUT.items() if address in self.lacks}
        self._fed_s = self.outlet.now_s
        self._car_seen_s = self.outlet.now_s
        self._fault_until_s = -math.inf
        self._starved = False
        self._set_pilot()

    def advance(self, to_s: float) -> None:
        outlet = self.outlet
        to_s = max(to_s, outlet.now_s)
        trips_s = self._fed_s + self.holding[_WATCHDOG_MS] / 1000
        if self.holding[_WATCHDOG_MS] and not self._starved and trips_s <= to_s:
            outlet.advance(max(trips_s, outlet.now_s))
            self._starved = True
            self._fault_until_s = -math.inf if self.holding[_FAILSAFE] else trips_s + _FAULT_LASTS_S
            self._set_pilot()
        if outlet.now_s < self._fault_until_s <= to_s:
            outlet.advance(self._fault_until_s)
            self._set_pilot()
        outlet.advance(to_s)
        self._car_seen_s = to_s if outlet.car else self._car_seen_s

    def settle(self) -> None:
        if self.broken or not self.outlet.pilot_amps:
            self._set_pilot()

    def answers(self) -> bool:
        """Any request that it hears feeds the watchdog, and brings back the old setpoint."""
        if self.holding[_STANDBY] != 4 and self.outlet.now_s - self._car_seen_s > _STANDBY_AFTER_S:
            return False
        self._fed_s = self.outlet.now_s
        revived = self._starved
        self._starved = False
        if revived:
            self._set_pilot()
        return True

    def read_input(self) -> dict[int, int]:
        outlet = self.outlet
        phases = outlet.car.phases if outlet.car else 0
        currents = [round(outlet.amps * 10) if phase < phases else 0 for phase in range(3)]
        energy = divmod(int(outlet.energy_wh) % 2**32, 2**16)
        volts = [round(outlet.volts)] * 3
        # From 4: layout, state, currents, temperature, voltages, lock, power, energy since boot and in all.
        block = (self.layout, self._state(), *currents, 250, *volts, 1, round(outlet.power_w), *energy, *energy)
        return dict(enumerate(block, 4)) | {100: self._rating_amps, 101: 6}

    def read_holding(self) -> dict[int, int]:
        hidden = {*self.lacks, *((_STANDBY, _UNLOCKED) if self.layout < 0x0108 else ())}
        return {address: word for address, word in self.holding.items() if address not in hidden}

    def write(self, address: int, value: int) -> None:
        if address not in self.holding or address in self.lacks:
            raise RefusalError(ILLEGAL_ADDRESS)
        if address in (_SETPOINT, _FAILSAFE) and value > self._rating_amps * 10:
            raise RefusalError(ILLEGAL_VALUE)
        self.holding[address] = value
        self._set_pilot()

    def _in_fault(self) -> bool:
        return self.broken or not self.holding[_UNLOCKED] or self.outlet.now_s < self._fault_until_s

    def _set_pilot(self) -> None:
        tenths = self.holding[_FAILSAFE if self._starved else _SETPOINT]
        self.outlet.offer(tenths / 10 if tenths >= 60 and not self._in_fault() else 0.0)

    def _state(self) -> int:
        if self._in_fault():
            return 10
        car = self.outlet.car
        offered = self.outlet.pilot_amps > 0
        state = 2 if car is None else 6 if self.outlet.amps else 4
        return state + 1 if offered else state
