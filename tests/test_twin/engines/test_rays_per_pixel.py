"""The direct beam's rays go where they are needed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import EXACT, bench, ct, random_phantom
from scipy.special import ndtr

import twin


def passing(scanner, *shapes, engine=EXACT):
    scan = scanner.acquire(twin.Phantom(shapes), engine)
    return (scan.counts["panel"] / scan.air["panel"]).values


def half_plane(turn_deg=0.0):
    """It covers x > 0, turned about the beam."""
    angle = np.radians(turn_deg)
    center = 50 * np.cos(angle), 0, -50 * np.sin(angle)
    return twin.Box(material="W", size=(100, 5, 300), center=center, rotation_deg=(0, turn_deg, 0))


@pytest.mark.parametrize("views", [1, 700])
def test_an_edge_is_as_exact_in_a_large_scan_as_in_a_small_one(views):
    panel = twin.Panel(center=(0, 500, 0), shape=(41, 41), pitch=1)
    scanner = bench(
        twin.ParallelBeam(width=50, height=50), panel, scanner={"motion": twin.Belt(steps=views, step=1e-9)}
    )
    found, fine = passing(scanner, half_plane(3))[-1], (np.arange(41 * 200) + 0.5) / 200 - 20.5
    lit = np.clip(fine[:, None] * np.tan(np.radians(3)) - (np.arange(41) - 20.5), 0, 1)
    expected = lit.reshape(41, 200, 41).mean(axis=1)
    assert np.sqrt(np.mean((found - expected)[(expected > 0) & (expected < 1)] ** 2)) < 0.0015
    assert np.abs(found - expected).max() < 0.004


@pytest.mark.parametrize("width", [0.2, 1.5])
def test_a_gaussian_penumbra_keeps_its_tails(width):
    panel = twin.Panel(center=(0, 500, 0), shape=(1, 121), pitch=0.05)
    scanner = bench(twin.ConeBeam(opening_deg=10), panel, focal_spot=width, spot_shape="gaussian")
    fine = ((np.arange(121 * 20) + 0.5) / 20 - 60.5) * 0.05
    blade = twin.Box(material=twin.Material("W", 25), size=(100, 2, 300), center=(50, 0, 0))
    found = passing(scanner.with_changes({"sources.spectrum": twin.Spectrum.line(20)}), blade).ravel()
    np.testing.assert_allclose(found, ndtr(-fine / (width / 2.3548)).reshape(121, 20).mean(axis=1), atol=0.012)


@settings(max_examples=10)
@given(st.floats(-2, 2), st.sampled_from([0.02, 0.05, 0.2]))
def test_a_wire_cannot_hide_between_the_rays(place, diameter):
    scanner = bench(twin.ParallelBeam(width=40, height=3), twin.Panel(center=(0, 500, 0), shape=(1, 15), pitch=2))
    wire = twin.Cylinder(material="copper", radius=diameter / 2, height=20, center=(place, 0, 0))
    chords = diameter * np.sqrt(1 - np.linspace(-1, 1, 2001) ** 2)
    expected = -np.expm1(-chords * wire.material.attenuation(60)).mean() * diameter / 2
    assert (1 - passing(scanner, wire)).sum() == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("seed", range(3))
def test_few_rays_well_placed_give_what_many_do(seed):
    scanner = ct(views=5, rows=2, columns=37).with_changes(
        {"sources.spectrum": twin.Spectrum.tube(100), "sources.focal_spot": 1}
    )
    shapes = random_phantom(np.random.default_rng(seed)).shapes
    found, expected = (
        passing(scanner, *shapes),
        passing(scanner, *shapes, engine=twin.Analytic(noise=False, samples=2048)),
    )
    assert np.abs(found - expected).max() < 0.006
    assert np.abs(found - expected).mean() < 3e-4
    np.testing.assert_allclose(found[expected > 1 - 1e-13], 1, atol=1e-12)
    assert (found[expected == 1] == 1).all()
