"""An Eastron SDM120 or SDM630 in front of a charger."""

from simulator.devices.base_charger import coded
from simulator.devices.modbus_frames import ModbusDevice
from simulator.devices.outlet import Outlet


class Eastron(ModbusDevice):
    functions = (4,)

    def __init__(self, outlet: Outlet, phases: int, unit: int = 1) -> None:
        self._outlet = outlet
        self._phases = phases
        self.unit = unit

    def read_input(self) -> dict[int, int]:
        outlet = self._outlet
        in_use = outlet.car.phases if outlet.car else 0
        currents = [outlet.amps if phase < in_use else 0.0 for phase in range(self._phases)]
        return (
            coded(0x00, "f", *[outlet.volts] * self._phases)
            | coded(0x06, "f", *currents)
            | coded(0x0C, "f", *(amps * outlet.volts for amps in currents))
            | (coded(0x34, "f", outlet.power_w) if self._phases == 3 else {})
            | coded(0x46, "f", 50, outlet.energy_wh / 1000, 0)
        )
