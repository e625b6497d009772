import numpy as np
import pytest
from rigs import bench, ct, disc

import scanners
import twin
from twin.loading import samples


@pytest.mark.parametrize("method", ["backprojection", "mlem", "joint", "one_sided"])
def test_voxels_that_no_beam_crosses_are_unseen(method, tmp_path):
    arc = twin.Arc(focus=(0, 0, 0), direction=(1, -0.3, 0), radius=200, shape=(1, 8), pitch=(8, 30))
    more = {"motion": twin.Sweep(steps=5, step_deg=0.7), "model": twin.ComptonScatter(passes=1)}
    scanner = bench(twin.PencilBeam(diameter=4), arc, photons=1e9, scanner=more)
    scan = scanner.acquire(
        twin.Phantom([twin.Cylinder(material="water", radius=10, height=80)]), twin.Analytic(scatter_points=64), seed=0
    )
    twin.reconstructor(method).reconstruct(scan, twin.Grid(shape=(5, 11), spacing=6)).save(tmp_path / "result.h5")
    unseen = twin.load(tmp_path / "result.h5").maps.unseen
    assert unseen.sel(x=slice(-12, 12)).max() < 0.2  # the beams reach 14 mm from the middle
    assert unseen.where(np.abs(unseen.x) > 20).min() > 0.9


def test_diffraction_leaves_unseen_what_lies_beside_its_pencil():
    scanner = scanners.coded_aperture()
    grid = scanner.grid.with_changes({"shape": (scanner.grid.shape[0], 3), "spacing": (10.0, 10.0)})
    scan = scanner.acquire(samples.set_up("coded_aperture")[1], twin.Analytic(scatter_points=64), seed=0)
    unseen = twin.BackProjection().reconstruct(scan, grid).maps.unseen
    assert unseen.dims == ("y", "x")
    assert ((unseen >= 0.5) == (np.abs(unseen.x) > 5)).all()


def test_a_transmission_scanner_has_no_such_map():
    assert "unseen" not in twin.FBP().reconstruct(ct(views=30, columns=32).acquire(disc(), seed=0)).maps
