import attrs
import numpy as np
import pytest
from rigs import EXACT, ct, disc
from scipy.special import ndtr

import twin
from twin.design.regions import edge_width


def test_scores_of_a_known_error():
    result = twin.FBP().reconstruct(ct().acquire(disc(), EXACT))
    truth = disc().truth(result.grid)
    assert twin.score(attrs.evolve(result, maps=truth)) == pytest.approx({"mse": 0, "nmse": 0, "ssim": 1})
    scores = twin.score(attrs.evolve(result, maps=truth * 1.1))
    assert (scores["nmse"], scores["mse"]) == pytest.approx((0.01, 0.01 * float((truth.attenuation**2).mean())))


def test_edge_width_of_a_gaussian_edge():
    grid = twin.Grid(shape=(90, 90), spacing=1.0)
    image = grid.label(2 + ndtr((30 - np.hypot(grid.axis("x") - 3, grid.axis("y")[:, None])) / 1.2), "")
    assert edge_width(image, (3, 0), 30, 5) == pytest.approx(2.563 * 1.2, 1e-3)


def test_ssim_in_slabs_is_that_of_the_whole(monkeypatch):
    from skimage.metrics import structural_similarity

    from twin.design import scores

    truth, image = np.random.default_rng(0).random((2, 8, 31, 9, 10))
    monkeypatch.setattr(scores, "_SLAB", 1)
    whole = structural_similarity(truth, image + truth, data_range=truth.max())
    assert scores._similarity(truth, image + truth, 7, False) == pytest.approx(whole)
