"""What a tube's construction costs: the heel, flat filters, the focal spot, and its power."""

import numpy as np
import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st
from rigs import EXACT, bench, disc, total
from sensor_rigs import NOTHING, TUBE, counts, heel_over_spekpy

import twin

PLAIN = twin.MonteCarlo(histories=300_000, variance_reduction=False, noise=False)
WIDE = twin.RectangularBeam(width_deg=50, height_deg=20)


def test_the_heel_against_spekpy():
    np.testing.assert_allclose(heel_over_spekpy(70, (-9, 7)), 1, atol=0.01)


@given(st.floats(5, 150), st.floats(0.01, 0.5), st.integers(3, 61))
def test_a_flat_filter_is_thicker_at_an_angle(opening, thickness, columns):
    arc = twin.Arc(
        focus=(0, -500, 0), radius=1000, shape=(1, columns), pitch=(1, 900 * np.radians(opening) / columns), fill=0.01
    )
    beam, spectrum = (
        twin.FanBeam(opening_deg=opening, thickness_deg=0.5),
        twin.Spectrum.table([40], [1], filters={"Cu": thickness}),
    )
    flat, curved = (counts(bench(beam, arc, spectrum=spectrum, flat_filters=each)).ravel() for each in (None, False))
    expected = np.exp(-xraylib.CS_Total(29, 40.0) * 0.896 * thickness / np.cos(arc.axes()["column"] / 1000))
    np.testing.assert_allclose(flat / curved / (flat / curved).max(), expected / expected.max(), rtol=0.01)


@pytest.mark.parametrize("beam", [WIDE, twin.ParallelBeam(width=300, height=170)], ids=["cone", "parallel"])
def test_both_engines_shade_the_beam_alike(beam):
    bow_tie = twin.BowTie(material="Al", angles_deg=(0, 25), thickness=(0, 3))
    panel = twin.Panel(center=(0, 0, 0), normal=(0, -1, 0), shape=(4, 3), pitch=(45, 160))
    scanner = bench(beam, panel, twin.EnergyIntegrating(), TUBE, anode_side=(0, 0, 1), bow_tie=bow_tie)
    exact = counts(scanner)
    assert (exact[-1] < 0.9 * exact[0]).all()
    np.testing.assert_allclose(scanner.acquire(NOTHING, PLAIN, seed=0).counts["panel"], exact, rtol=0.04)
    assert total(
        scanner.with_changes(
            {
                "detectors.response": twin.IdealCounter(),
                "detectors.layout.shape": (40, 30),
                "detectors.layout.pitch": (4.5, 16),
            }
        )
    ) == pytest.approx(1e6, 0.003)


def test_the_scatter_model_has_the_heel():
    side = twin.Panel(center=(200, 0, 0), normal=(-1, 0, 0), shape=(1, 2), pitch=20)
    fan, grid, model = (
        twin.FanBeam(opening_deg=20, thickness_deg=0.2),
        twin.Grid(shape=(30, 90), spacing=2),
        {"model": twin.ComptonScatter(bins=None)},
    )
    rod, found = disc(10, center=(70, 0, 0)), []
    images = np.column_stack([rod.truth(grid)[name].values.ravel() for name in ("photoelectric", "compton")])
    for anode in (1, 0, 0), (-1, 0, 0):
        scanner = bench(fan, side, twin.BinnedCounter(edges=(10, 80)), TUBE, scanner=model, mas=1, anode_side=anode)
        found.append(total(scanner, rod, twin.Analytic(noise=False, scatter_points=2048)))
        assert scanner.model.forward_map(scanner, grid).forward(images).sum() == pytest.approx(found[-1], 0.04)
    assert found[0] < 0.9 * found[1]


@pytest.mark.parametrize(
    ("spot", "mean", "variance"),
    [
        ({"focal_spot": 3, "spot_shape": "gaussian"}, 0, (3 / 2.3548) ** 2),
        ({"focal_spot": (4, 1), "spot_shape": [[1, 0, 0, 3]]}, 0.75, 9 * 3 / 16 + 1 / 12),
        ({"focal_spot": 1, "off_focus": 0.1, "off_focus_size": 12}, 0, 0.9 / 12 + 0.1 * 9),
    ],
    ids=["gaussian", "measured", "off focus"],
)
def test_a_thin_beam_draws_the_spot(spot, mean, variance):
    scanner = bench(
        twin.ConeBeam(opening_deg=0.002), twin.Panel(center=(0, 500, 0), shape=(1, 401), pitch=(30, 0.05)), **spot
    )
    across = (scanner.detectors[0].layout.pixels.centers - (0, 500, 0)) @ scanner.sources[0].frame[0]
    for engine in EXACT, PLAIN:
        row = scanner.acquire(NOTHING, engine, seed=0).counts["panel"].values.ravel() / 1e6
        assert (row.sum(), row @ across, row @ (across - mean) ** 2) == pytest.approx(
            (1, mean, variance), rel=0.03, abs=0.02
        )


def test_a_transmission_target_against_spekpy():
    import spekpy

    model = spekpy.Spek(kvp=40, trans=True, thick=3).filter("Be", 0.3).filter("Al", 0.5)
    tube = twin.Spectrum.tube(40, filters={"Be": 0.3, "Al": 0.5}, transmission_target=0.003)
    assert (tube.photons_per_mas, tube.mean_energy) == pytest.approx((1e4 * model.get_flu(), model.get_emean()), 0.02)


def test_a_study_respects_the_power_limit(tmp_path):
    limit = twin.PowerLimit(watts=10, at_spot=0.01, most=50)
    scanner = bench(spectrum=TUBE, mas=0.1, focal_spot=0.01, power_limit=limit, scanner={"exposure_time": 1.0})
    with pytest.warns(twin.TwinWarning, match="1.4 times its power limit"):
        counts(scanner.with_changes({"exposure_time": 0.5}))
    settings = {"figures": ["tube_load", "power_share"], "vary": {"sources.focal_spot": [0.005, 0.02, 0.1]}}
    with twin.cluster(workers=0):
        full = twin.Study(scanner, disc(), equal="power", **settings).run(tmp_path).table
        fixed = (
            twin.Study(scanner, disc(), equal=None, limits={"power_share": {"most": 1}}, **settings).run(tmp_path).table
        )
    np.testing.assert_allclose([full.tube_load, full.power_share], [(5, 20, 50), (1, 1, 1)])
    assert fixed.allowed.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"anode_side": (0, 0, 1)}, "tube with a thick anode"),
        ({"spectrum": TUBE, "anode_side": (0, 1, 0)}, "across the beam"),
        ({"spot_shape": [[1, 2]]}, "focal_spot="),
        ({"spot_shape": [1, 2], "focal_spot": 1}, "is a picture"),
        ({"spot_shape": "round", "focal_spot": 1}, "spot_shape"),
        ({"collimator": twin.ConeBeam(opening_deg=200), "flat_filters": True}, "no flat filter"),
        ({"spectrum": TUBE, "power_limit": {"watts": 1, "at_spot": 1}}, "focal_spot="),
        ({"spectrum": TUBE, "focal_spot": 1, "power_limit": {"watts": 1, "at_spot": 1}}, "exposure_time="),
    ],
)
def test_refusals(settings, cause):
    with pytest.raises(twin.SettingError, match=cause):
        bench(**settings)
