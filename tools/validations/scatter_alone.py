"""The density that each general method finds from Compton scatter alone, with no direct beam.

The settings of `joint` were chosen on other objects, of Delrin, PVC, water and glass.
"""

import numpy as np
from runner import Report

import twin

GRID = twin.Grid(shape=(12, 12), spacing=6.0)


def rod(material: str, radius: float, x: float = 0, y: float = 0) -> twin.Cylinder:
    return twin.Cylinder(material=material, radius=radius, height=20 * radius, center=(x, y, 0))


# Each with the radius of the region that is judged.
OBJECTS = [
    (rod("water", 24), 15),
    (twin.Box(material="pmma", size=(44, 34, 400), center=(4, -3, 0), rotation_deg=20), 11),
    (rod("teflon", 17, -6, 5), 10),
    (rod("hdpe", 22, 3, 5), 14),
]


def run(report: Report) -> None:
    tube = twin.Spectrum.tube(140, filters={"Al": 3})
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, -0.3, 0), radius=200, shape=(1, 24), pitch=(8, 14))
    scanner = twin.Scanner(
        sources=[
            twin.Source(spectrum=tube, position=(0, -500, 0), collimator=twin.PencilBeam(diameter=4), photons=1e9)
        ],
        detectors=[twin.Detector(layout=arc, response=twin.BinnedCounter(edges=(20, 50, 70, 140), resolution=5))],
        motion=[twin.Rotation(views=8), twin.Sweep(steps=15, step_deg=0.55)],
        model=twin.ComptonScatter(),
    )
    for shape, radius in OBJECTS:
        scan = scanner.acquire(twin.Phantom([shape]), twin.Analytic(scatter_points=128), seed=0)
        inside = np.linalg.norm(GRID.points() - shape.center, axis=1).reshape(GRID.shape) < radius
        for name in "cgls", "sirt", "mlem", "tv", "joint":
            maps, limits = twin.reconstructor(name).reconstruct(scan, GRID).maps, {"least": -5, "most": 5}
            for kind in "electron_density", "density":
                error = 100 * (maps[kind].values[inside].mean() / getattr(shape.material, kind) - 1)
                report.figure(
                    f"{shape.material.name}, {name}: error of {kind}, %", error, **limits if name == "joint" else {}
                )
