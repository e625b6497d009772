"""Ready energy responses, with figures typical of each kind of detector. They are not any maker's specification."""

from typing import Any

from twin.base.errors import unknown
from twin.hardware.detectors.counters import BinnedCounter
from twin.hardware.detectors.responses import EnergyIntegrating, Response, Sandwich
from twin.hardware.detectors.sensors import Sensor
from twin.physics.materials import Material


def _sensor(material: str, thickness: float) -> Sensor:
    return Sensor(material=Material(material), thickness=thickness)


def _presets() -> dict[str, Response]:
    return {
        # Like the Multix ME100, as Desmal et al. describe it.
        "me100": BinnedCounter(
            edges=(20, 160), bins=128, sensor=_sensor("CdTe", 3), resolution=((20, 5), (160, 7)), charge_sharing=0.2
        ),
        "czt": BinnedCounter(
            edges=(10, 170), bins=160, sensor=_sensor("CZT", 5), resolution=((20, 1.5), (122, 2.5)), charge_sharing=0.1
        ),
        "germanium": BinnedCounter(
            edges=(10, 170), bins=640, sensor=_sensor("Ge", 10), resolution=((5.9, 0.15), (122, 0.5))
        ),
        "csi": EnergyIntegrating(sensor=_sensor("CsI", 0.6), electronic_noise=100),
        "gos": EnergyIntegrating(sensor=_sensor("GOS", 1.4), electronic_noise=100),
        "cdwo4": EnergyIntegrating(sensor=_sensor("CdWO4", 2.0), electronic_noise=100),
        "sandwich": Sandwich(
            front=_sensor("ZnSe", 0.6), back=_sensor("CdWO4", 2.0), filters={"Cu": 0.4}, electronic_noise=100
        ),
    }


def response(name: str, **settings: Any) -> Response:
    """A ready response: me100, czt, germanium, csi, gos, cdwo4 or sandwich. Keywords replace its settings."""
    presets = _presets()
    if str(name).casefold() not in presets:
        raise unknown("response", name, presets)
    return presets[name.casefold()].with_changes(settings)
