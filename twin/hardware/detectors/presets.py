"""Ready energy responses, with figures typical of each kind of detector. They are not any maker's specification."""

from typing import Any


def _sensor(material: str, thickness: float) -> dict[str, Any]:
    return {"material": material, "thickness": thickness}


def _counter(edges: tuple[float, float], bins: int, sensor: dict[str, Any], **settings: Any) -> dict[str, Any]:
    return {"type": "BinnedCounter", "edges": edges, "bins": bins, "sensor": sensor, **settings}


def _scintillator(material: str, thickness: float) -> dict[str, Any]:
    return {"type": "EnergyIntegrating", "sensor": _sensor(material, thickness), "electronic_noise": 100}


# As a TOML file would give them.
PRESETS: dict[str, dict[str, Any]] = {
    # Like the Multix ME100, as Desmal et al. describe it.
    "me100": _counter((20, 160), 128, _sensor("CdTe", 3), resolution=((20, 5), (160, 7))),
    "czt": _counter((10, 170), 160, _sensor("CZT", 5), resolution=((20, 1.5), (122, 2.5))),
    "germanium": _counter((10, 170), 640, _sensor("Ge", 10), resolution=((5.9, 0.15), (122, 0.5))),
    "csi": _scintillator("CsI", 0.6),
    "gos": _scintillator("GOS", 1.4),
    "cdwo4": _scintillator("CdWO4", 2.0),
    "sandwich": {
        "type": "Sandwich",
        "front": _sensor("ZnSe", 0.6),
        "back": _sensor("CdWO4", 2.0),
        "filters": {"Cu": 0.4},
        "electronic_noise": 100,
    },
}
