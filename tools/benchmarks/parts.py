"""Many shapes beside a few, many triangles beside a few, and rays by need beside four for each pixel."""

from functools import partial

import numpy as np
import trimesh
from runner import Report, seconds

import phantoms
import scanners
import twin


def cone_beam(views: int, pixels: int) -> twin.Scanner:
    beam, tube = twin.RectangularBeam(width_deg=24, height_deg=24), twin.Spectrum.tube(100, filters={"Al": 3})
    source = twin.Source(spectrum=tube, position=(0, -500, 0), collimator=beam, mas=0.01)
    panel = twin.Detector(layout=twin.Panel(center=(0, 500, 0), shape=(pixels, pixels), pitch=400 / pixels))
    return twin.Scanner(sources=[source], detectors=[panel], motion=twin.Rotation(views=views))


def beads(count: int) -> twin.Phantom:
    """In a block of water. They are equally large, so more of them are more matter too."""
    places = np.random.default_rng(0).uniform(-60, 60, (count - 1, 3))
    block = twin.Box(material="water", size=(130, 130, 130))
    return twin.Phantom([block, *(twin.Sphere(material="Al", radius=2, center=place) for place in places)])


def ring(triangles: int) -> twin.Phantom:
    sections = round((triangles / 4) ** 0.5)
    torus = trimesh.creation.torus(50, 25, 2 * sections, sections)
    return twin.Phantom(
        [twin.Mesh(vertices=torus.vertices, faces=torus.faces, material="water", rotation_deg=(40, 0, 0))]
    )


def run(report: Report) -> None:
    scanner, exact = cone_beam(views=24, pixels=128), twin.Analytic(noise=False)
    engines = {"analytic": exact, "Monte Carlo": twin.MonteCarlo(histories=100_000, noise=False)}
    pairs = {
        "1,000 shapes over 25": (beads(1000), beads(25)),
        "400,000 triangles over 4,000": (ring(400_000), ring(4000)),
    }
    for what, pair in pairs.items():
        for name, engine in engines.items():
            many, few = (seconds(partial(scanner.acquire, each, engine, seed=0), 2) for each in pair)
            report.figure(f"{name}: time of {what} ({few:.2f} s)", many / few, most=3)
    bag, cone = phantoms.luggage(1), scanners.dual_energy_ct("cone", views=60, columns=256, rows=64)
    for name, each in ("dual-energy CT", scanners.dual_energy_ct()), ("a cone beam", cone):
        by_need, fixed = (
            seconds(partial(each.acquire, bag, engine)) for engine in (exact, twin.Analytic(noise=False, samples=4))
        )
        report.figure(f"{name}: time of rays by need over that of four each ({fixed:.2f} s)", by_need / fixed)
