"""The density that each general method finds from Compton scatter alone, with no direct beam."""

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
        methods = {name: (twin.reconstructor(name), GRID) for name in ("cgls", "sirt", "mlem", "tv", "joint")}
        methods["joint, strength 0.1, on 3 mm"] = twin.Joint(strength=0.1), twin.Grid(shape=(24, 24), spacing=3.0)
        for name, (method, grid) in methods.items():
            inside = np.linalg.norm(grid.points() - shape.center, axis=1).reshape(grid.shape) < radius
            found = method.reconstruct(scan, grid).maps.electron_density.values[inside].mean()
            error = 100 * (found / shape.material.electron_density - 1)
            report.figure(f"{shape.material.name}, {name}: error of the electron density, %", error)
