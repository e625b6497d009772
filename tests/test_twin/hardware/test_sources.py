import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigs import EXACT, bench, total

import twin
from twin.physics._tube import unfiltered

TUBE = twin.Spectrum.tube(120, filters={"Al": 3.0})
WIDE = twin.Panel(center=(0, 500, 0), shape=(41, 43), pitch=30.0)


@given(st.floats(0.01, 360), st.floats(0.01, 60))
def test_solid_angles(opening, thickness):
    wide, thick = np.radians([opening, thickness])
    assert twin.ConeBeam(opening_deg=opening).size == pytest.approx(4 * np.pi * np.sin(wide / 4) ** 2, 5e-4)
    fan = twin.FanBeam(opening_deg=opening, thickness_deg=thickness)
    assert fan.size == pytest.approx(2 * wide * np.sin(thick / 2), 2e-4)
    jaws = twin.RectangularBeam(width_deg=opening / 3, height_deg=thickness)
    assert jaws.size == pytest.approx(4 * np.arcsin(np.sin(wide / 6) * np.sin(thick / 2)), 1e-9)


@pytest.mark.parametrize("focal_spot", [0, 3.0])
@pytest.mark.parametrize(
    "collimator",
    [
        twin.PencilBeam(diameter=0.01),
        twin.PencilBeam(diameter=70),
        twin.ParallelBeam(width=100, height=0.3),
        twin.FanBeam(opening_deg=50, thickness_deg=0.01),
        twin.ConeBeam(opening_deg=40),
        twin.RectangularBeam(width_deg=30, height_deg=7),
    ],
    ids=repr,
)
def test_a_panel_wider_than_the_beam_gets_every_photon(collimator, focal_spot):
    shifted = WIDE.with_changes({"offset": (15.0, 15.0)})  # the axis meets the corner of four pixels
    for layout in WIDE, shifted:
        assert total(bench(collimator, layout, focal_spot=focal_spot)) == pytest.approx(1e6, 1e-7)


def test_an_isotropic_source_follows_the_inverse_square_and_cosine_laws():
    counts = (
        bench(twin.ConeBeam(opening_deg=360), WIDE, direction=(1, -1, 0.3))
        .acquire(twin.Phantom([]), EXACT)
        .counts["panel"]
    )
    distance = np.sqrt(1000**2 + counts.row**2 + counts.column**2)
    np.testing.assert_allclose(counts, 1e6 / (4 * np.pi) * 900 * 1000 / distance**3, rtol=1e-3)


def test_mas_gives_absolute_counts():
    import spekpy

    per_cm2 = spekpy.Spek(kvp=120, th=12, z=100, mas=2.0).filter("Al", 3.0).get_flu()
    pixel = twin.Panel(center=(0, 500, 0), shape=(1, 1), pitch=10.0)
    assert total(bench(twin.ConeBeam(opening_deg=20), pixel, spectrum=TUBE, mas=2.0)) == pytest.approx(per_cm2, 0.01)
    parallel = twin.ParallelBeam(width=50, height=50)  # with the fluence at the origin, half as far away
    assert total(bench(parallel, pixel, spectrum=TUBE, mas=2.0)) == pytest.approx(4 * per_cm2, 0.01)


def test_collimators_and_filters_cost_photons_only_with_mas():
    scanner = bench(twin.PencilBeam(diameter=1.0), spectrum=TUBE, mas=1.0)
    narrow, thick = {"sources.0.collimator.diameter": 0.5}, {"sources.0.spectrum.filters.Al": 9.0}
    assert total(scanner.with_changes(narrow)) == pytest.approx(total(scanner) / 4)
    edges, continuum, lines, in_lines = unfiltered(120, "W", 12, 1.0)  # a tube is filtered before it is binned
    attenuation = twin.Material("Al").attenuation(np.append((edges[1:] + edges[:-1]) / 2, lines))
    passing = np.average(np.exp(-6 * attenuation), weights=np.append(continuum, in_lines) * np.exp(-3 * attenuation))
    assert total(scanner.with_changes(thick)) == pytest.approx(total(scanner) * passing)
    assert total(bench(spectrum=TUBE).with_changes(narrow | thick)) == pytest.approx(1e6)


def test_bow_tie():
    bow_tie, fan = (
        twin.BowTie(material="Al", angles_deg=(0, 15), thickness=(2, 32)),
        twin.FanBeam(opening_deg=28, thickness_deg=0.05),
    )
    shaped, plain = (
        bench(fan, bow_tie=each).acquire(twin.Phantom([]), EXACT).counts["panel"][0, 10:-10] for each in (bow_tie, None)
    )
    path = 2 + 2 * np.degrees(np.arctan(np.abs(shaped.column) / 1000))
    ratio = shaped / plain / np.exp(-twin.Material("Al").attenuation(60) * path)
    np.testing.assert_allclose(ratio, float(ratio.mean()), rtol=0.005)
    assert total(bench(fan, bow_tie=bow_tie)) == pytest.approx(1e6, 1e-3)


def test_a_focal_spot_casts_a_penumbra():
    edge = twin.Phantom([twin.Box(material="W", size=(100, 0.5, 100), center=(50, -250, 0))])
    fine = twin.Panel(center=(0, 500, 0), shape=(1, 101), pitch=0.1)
    scanner = bench(twin.ConeBeam(opening_deg=5), fine, spectrum=twin.Spectrum.line(30), focal_spot=2.0)
    scan = scanner.acquire(edge, EXACT)
    shadow = (scan.counts["panel"] / scan.air["panel"])[0]
    np.testing.assert_allclose(shadow, np.clip(0.5 - shadow.column / 6, 0, 1), atol=0.02)  # 2 mm × 750/250


def test_a_pixel_in_the_penumbra_is_sampled_over_its_whole_height():
    """Only one side of the focal spot reaches the second pixel, which must not tie its rays to one height."""
    edge = twin.Panel(center=(0, 500, 0), shape=(1, 2), pitch=(20, 10.5), offset=(0, 5.25))
    scanner = bench(twin.ParallelBeam(width=10, height=40), edge, focal_spot=(2.0, 0.0))
    upper_half = twin.Phantom([twin.Box(material="lead", size=(100, 20, 50), center=(0, 0, 25))])
    scan = scanner.acquire(upper_half, twin.Analytic(noise=False, samples=256))
    np.testing.assert_allclose(scan.counts["panel"] / scan.air["panel"], 0.5, atol=0.05)
