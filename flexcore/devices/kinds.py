"""The kinds of device, by the word that scenarios use for each."""

from flexcore.devices.base import Device
from flexcore.devices.ev import EV
from flexcore.devices.heat_pump import HeatPump
from flexcore.devices.hvac import HVAC
from flexcore.devices.pv import PV
from flexcore.devices.storage import Storage

KINDS: dict[str, type[Device]] = {"pv": PV, "storage": Storage, "hvac": HVAC, "ev": EV, "heat_pump": HeatPump}
