"""The devices from which an insured person may open their record."""

from kimfd.epa.devices.pages import DevicePages
from kimfd.epa.devices.registry import Device
from kimfd.epa.devices.service import Devices, Status, Verdict

__all__ = ["Device", "DevicePages", "Devices", "Status", "Verdict"]
