"""A user's script, which `mypy` checks with the packages. An ignore that is not needed fails that check."""

from pathlib import Path
from typing import assert_type

import numpy as np

import phantoms
import scanners
import twin


def right() -> None:
    tube = twin.Source(
        spectrum=twin.Spectrum.tube(140, filters={"Al": 3}),
        position=(0, -500, 0),
        collimator=twin.FanBeam(opening_deg=50, thickness_deg=0.5),
        mas=0.01,
        anode_side=[0, 0, 1],
    )
    panel = twin.Panel(center=np.array([0, 500, 0]), shape=(1, 64), pitch=(2, 14))
    row = twin.Detector(name="row", layout=panel, response="sandwich")
    jaw = twin.Box(material="Al", size=(200, 3, 20), center=(0, -400, 10.2))
    scanner = twin.Scanner(sources=[tube], detectors=[row], fixtures=[jaw], motion=[twin.Rotation(angles_deg=[0, 90])])
    blocks = twin.Voxels(indices=[[[0, 1]]], materials=["water", twin.Material("C2H3Cl", 1.4)], spacing=2)
    twin.Phantom([jaw, blocks], name="two shapes")
    twin.WithNoise("fbp", draws=4)
    twin.Transmission(materials=["water", "I"])
    twin.Study(scanners.dual_energy_ct, phantoms.luggage, goals=["counts"], vary={"views": [12, 24]})

    # What is read back has the one type that is held.
    assert_type(jaw.material, twin.Material)
    assert_type(jaw.material.density, float)
    assert_type(row.response, twin.Response)
    assert_type(tube.position, tuple[float, float, float])
    assert_type(scanner.with_changes({}).sources, tuple[twin.Source, ...])
    assert_type(twin.__version__, str)


def with_files(scan: twin.Measurement[twin.Scanner], beam: twin.Collimator) -> None:
    twin.Source(spectrum=Path("measured.csv"), position=(0, -500, 0), collimator=beam, photons=1e6)
    twin.score(scan.scanner.reconstructor().reconstruct(scan))


def wrong(scan: twin.Measurement[twin.Scanner]) -> None:
    twin.Sphere(material="Al", raduis=5)  # type: ignore[call-arg]
    twin.Sphere(material="Al")  # type: ignore[call-arg]
    twin.Sphere(material="Al", radius="5")  # type: ignore[arg-type]
    twin.Sphere(material=13, radius=5)  # type: ignore[arg-type]
    twin.Sphere(material="Al", radius=5, center="middle")  # type: ignore[arg-type]
    twin.Material("water", densty=1.1)  # type: ignore[call-arg]
    twin.WithNoise("fbp", drawn=4)  # type: ignore[call-arg]
    twin.FBP(window="han")  # type: ignore[arg-type]
    twin.Phantom([scan.scanner])  # type: ignore[list-item]
    twin.score(scan)  # type: ignore[arg-type]
