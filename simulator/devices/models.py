"""Every simulated charger, by the model's name."""

from simulator.devices.abb import Abb
from simulator.devices.abl import Abl
from simulator.devices.alfen import Alfen
from simulator.devices.bare_controllers import EvseDin, PhoenixEmCp, PhoenixEvCc, Relay
from simulator.devices.base_charger import BaseCharger
from simulator.devices.heidelberg import Heidelberg
from simulator.devices.keba import Keba
from simulator.devices.mennekes import Mennekes
from simulator.devices.openevse import OpenEvse
from simulator.devices.webasto import Vestel, WebastoNext

MODELS: dict[str, type[BaseCharger] | type[Heidelberg]] = {
    "abb-terra-ac": Abb,
    "abl-emh1": Abl,
    "alfen": Alfen,
    "evse-din": EvseDin,
    "heidelberg": Heidelberg,
    "keba-p30": Keba,
    "mennekes-compact": Mennekes,
    "openevse": OpenEvse,
    "phoenix-em-cp": PhoenixEmCp,
    "phoenix-ev-cc": PhoenixEvCc,
    "relay": Relay,
    "vestel-evc04": Vestel,
    "webasto-next": WebastoNext,
}
