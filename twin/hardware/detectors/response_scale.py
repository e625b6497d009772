"""From a response file's counts per interacting photon to counts per incident photon."""

from contextlib import suppress
from os import PathLike

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import SettingError, warn
from twin.formats.responses import sensor_in_name
from twin.hardware.detectors.sensors import Sensor
from twin.physics.constants import HIGHEST_ENERGY, LOWEST_ENERGY
from twin.physics.materials import Material

_REMEDY = "Give sensor=twin.Sensor(material=..., thickness=...)"


def interacting_share(
    path: str | PathLike[str], energies: Array, sensor: Sensor | None, per: str | None, shown: bool
) -> Array:
    """The factor for each row. `shown`: whether the file itself shows that it counts per interacting photon."""
    if per == "incident" and sensor is not None:
        raise SettingError("Counts per='incident' photon already hold the sensor's stopping. Leave out sensor=.")
    if per == "incident" or not (per or sensor or shown):
        return np.ones(len(energies))
    if sensor is None and (named := sensor_in_name(path)):
        with suppress(SettingError):  # the letters name no material
            sensor = Sensor(material=Material(named[0]), thickness=named[1])
    if sensor is None and per:
        raise SettingError(f"{str(path)!r} does not name its sensor. {_REMEDY}.")
    if sensor is None:
        warn(
            f"{str(path)!r} seems to count per photon that interacts, and does not name its sensor, so every photon "
            f"is taken to be stopped. {_REMEDY}, or per='incident' to accept the counts as they are."
        )
        return np.ones(len(energies))
    # Coherent scatter is an interaction too, as in XCIST's own detection efficiency.
    return -np.expm1(-sensor.thickness * sensor.material.attenuation(energies.clip(LOWEST_ENERGY, HIGHEST_ENERGY)))
