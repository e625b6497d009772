"""Figures of images whose blur and noise are known."""

import attrs
import numpy as np
import pytest
from rigs import ct
from scipy import ndimage

import twin
from twin.design.merit.confusion import accuracy
from twin.design.merit.image_quality import half_frequency

GRID = twin.Grid(shape=(96, 96), spacing=2.0)
RODS = twin.Phantom(
    [
        twin.Cylinder(material="water", radius=70, height=100, label="bath"),
        twin.Cylinder(material="teflon", radius=18, height=100, center=(30, 0, 0), label="rod"),
        twin.Cylinder(material="hdpe", radius=15, height=100, center=(-30, 9, 0), label="other"),
    ]
)
TRUTH = RODS.truth(GRID).attenuation


@pytest.fixture(scope="module")
def result():
    return twin.FBP().reconstruct(ct().acquire(RODS, seed=0), GRID)


def made(result, blur, noise, count=6):
    random, smooth = np.random.default_rng(0), ndimage.gaussian_filter(TRUTH.values, blur / 2.0)
    images = [TRUTH.copy(data=smooth + random.normal(0, noise, GRID.shape)) for _ in range(count)]
    return twin.ImageQuality([attrs.evolve(result, maps=image.to_dataset(name="attenuation")) for image in images])


def test_mtf_of_a_gaussian(result):
    mtf = made(result, 3.0, 1e-4).mtf()
    np.testing.assert_allclose(mtf.value, np.exp(-2 * (np.pi * 3 * mtf.value.frequency) ** 2), atol=0.04)
    assert half_frequency(mtf).value == pytest.approx(0.1874 / 3, 0.05)


def test_white_noise(result):
    quality = made(result, 0, 1e-3)
    power = quality.nps("bath")
    assert float(power.value.mean()) == pytest.approx(1e-6 * 4, 0.05)
    assert 0.5 < float(((power.value - 4e-6) / power.error).std()) < 2
    assert quality.noise("rod").value == pytest.approx(1e-3, 0.05)
    contrast = twin.Material("teflon").attenuation(60) - twin.Material("water").attenuation(60)
    for background in None, "bath":
        assert quality.contrast_to_noise("rod", background).value == pytest.approx(contrast / 1e-3, 0.08)
    assert quality.scores()["mse"].value == pytest.approx(1e-6, 0.02)
    assert 0 < quality.scores()["mse"].error < 2e-8


def test_confusion(result):
    matrix = twin.ImageQuality([result, result]).confusion()
    np.testing.assert_array_equal(matrix, 2 * np.eye(3))
    wrong = twin.ImageQuality(result).confusion(["water", "teflon"])
    assert wrong.sel(true="hdpe", named="water") == 1
    assert accuracy(wrong).value == pytest.approx(2 / 3)


def test_one_image_has_no_error_and_no_noise(result):
    assert np.isnan(twin.ImageQuality(result).scores()["nmse"].error)
    with pytest.raises(twin.DataError, match="two or more"):
        twin.ImageQuality(result).nps()


def test_namesakes_of_another_density_are_told_apart(result):
    other = attrs.evolve(result, phantom=RODS.with_changes({"shapes.rod.material.density": 2.2001}))
    matrix = twin.ImageQuality([result, other]).confusion(["water", "teflon", "hdpe"])
    assert matrix.shape == (4, 4)
    assert accuracy(matrix).value == pytest.approx(5 / 6)
