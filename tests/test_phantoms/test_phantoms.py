import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phantoms
import twin

GRID = twin.Grid(shape=(256, 256), spacing=1.856)


@given(st.integers(0, 10**9))
def test_every_bag_holds_its_objects_whole_and_fits_the_field(seed):
    bag = phantoms.luggage(seed)
    labels = bag.labels(GRID)
    assert not (labels >= 0).where(np.hypot(labels.x, labels.y) > 237, False).any()
    assert {"water", "doped water", "rubber", "teflon", "metal"} <= {shape.label for shape in bag.shapes}
    for index, shape in enumerate(bag.shapes):
        if shape.label in ("water", "doped water", "rubber", "teflon"):
            assert ((labels == index) == (twin.Phantom([shape]).labels(GRID) == 0)).all()
            assert (labels == index).sum() > 100


def test_seeds():
    assert phantoms.luggage(1) == phantoms.luggage(1) != phantoms.luggage(2)
    assert phantoms.luggage(1, metal=False).shapes == tuple(s for s in phantoms.luggage(1).shapes if s.label != "metal")


def test_shepp_logan_matches_scikit_images():
    from skimage.data import shepp_logan_phantom

    ours = phantoms.shepp_logan(400).truth(twin.Grid(shape=(400, 400), spacing=1.0), samples=1).density
    assert (np.abs(ours.values[::-1] - shepp_logan_phantom()) < 0.01).mean() == pytest.approx(1, abs=0.02)
