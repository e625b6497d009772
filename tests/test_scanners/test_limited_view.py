import numpy as np
import pytest

import phantoms
import scanners
import twin
from scanners.limited_view import Landweber, calibrate_flux, find_bad_pixels, mask_pixels
from twin.design.regions import interior


def coarse(sources=4):
    changes = {"motion.steps": 31, "motion.step_deg": 0.8, "detectors.layout.groups": 20, "detectors.response.bins": 8}
    return scanners.limited_view_compton(sources).with_changes(
        changes | {"grid": twin.Grid(shape=(30, 40), spacing=8.0)}
    )


@pytest.fixture(scope="module")
def scan():
    return coarse().acquire(
        phantoms.three_targets(), twin.MonteCarlo(histories=124 * 1500, pixel_samples=8, noise=False), seed=0
    )


def test_it_is_the_papers_testbed():
    scanner = scanners.limited_view_compton()
    assert [each.layout.shape[1] for each in scanner.detectors] == [1152, 640]
    assert sum(each.layout.count for each in scanner.detectors) == 200
    assert sum(each.layout.pixels.areas.sum() for each in scanner.detectors) == pytest.approx(1792 * 0.64)
    assert [np.linalg.norm(each.position) for each in scanner.sources] == pytest.approx([762] * 6)
    assert scanner.sources[0].spectrum.mean_energy == pytest.approx(62, abs=1)
    assert scanners.limited_view_compton(3).source_names == ["90deg", "45deg", "-22_5deg"]
    assert len(scanners.limited_view_compton((10, 80)).sources) == 2
    with pytest.raises(twin.SettingError, match="3, 4 and 6"):
        scanners.limited_view_compton(5)


@pytest.fixture(scope="module")
def joint(scan):
    return twin.Joint(iterations=2).reconstruct(scan)


def test_the_recommended_method_beats_landweber_even_where_the_voxels_set_most_of_the_error(scan, joint):
    assert twin.score(joint)["nmse"] < 0.9 * twin.score(Landweber().reconstruct(scan))["nmse"]


def test_the_recommended_method_halves_landwebers_error_on_the_papers_voxels():
    finer = {"motion.steps": 61, "motion.step_deg": 0.4, "grid": twin.Grid(shape=(60, 80), spacing=4.0)}
    engine = twin.MonteCarlo(histories=124 * 1500, pixel_samples=8, noise=False)
    scan = coarse(3).with_changes(finer).acquire(phantoms.three_targets(), engine, seed=0)
    joint, landweber = (twin.score(each.reconstruct(scan))["nmse"] for each in (twin.Joint(iterations=2), Landweber()))
    assert joint < 0.5 * landweber


def test_the_recommended_method_measures_each_target(scan, joint):
    truth = scan.phantom.truth(joint.grid)
    for shape in scan.phantom.shapes:
        region = interior(scan.phantom, joint.grid, shape.label, 1)
        assert joint.maps.density.values[region].mean() == pytest.approx(shape.material.density, 0.1)
        assert joint.maps.photoelectric.values[region].mean() == pytest.approx(
            truth.photoelectric.values[region].mean(), 0.3
        )


def test_landweber_descends_on_either_kind_of_data(scan):
    for weights, name in (
        ({"gamma_scatter": 0}, "transmission_residual"),
        ({"gamma_transmission": 0}, "scatter_residual"),
    ):
        history = Landweber(iterations=30, **weights).reconstruct(scan).history
        assert list(history) == [name]
        assert history[name][-1] < 0.7 * history[name][0]


@pytest.mark.parametrize("method", ["cgls", "sirt", "mlem", "tv"])
def test_general_methods(scan, method):
    assert twin.score(twin.reconstructor(method, iterations=20).reconstruct(scan))["nmse"] < 0.6


def test_bad_pixels_are_found_and_left_out_of_their_groups():
    faults = twin.PixelFaults(dead=0.02, hot=0.01, hot_reading=3000, gain_spread=0.02, seed=1)
    one_beam = {"motion": (), "detectors.faults": faults, "detectors.response.bins": 1}
    single = scanners.limited_view_compton((0.0,), grouped=False, mas=400).with_changes(one_beam)
    found = find_bad_pixels(single.acquire(phantoms.reference_rod(), twin.Analytic(scatter_points=256), seed=0))
    for detector in single.detectors:
        assert found[detector.name] == np.flatnonzero(~detector.chain.pixel_map.working).tolist()
    grouped = scanners.limited_view_compton((0.0,)).with_changes(one_beam)
    assert not grouped.detectors[0].chain.pixel_map.working.all()
    assert mask_pixels(grouped, found).detectors[0].chain.pixel_map.working.all()


def test_flux_calibration():
    scanner = scanners.limited_view_compton((0.0,), mas=50).with_changes(
        {"motion": (), "detectors.response.bins": 4, "detectors.layout.groups": 16}
    )
    brighter = scanner.with_changes({"sources.mas": 65}).acquire(
        phantoms.reference_rod(), twin.Analytic(scatter_points=512), seed=0
    )
    assert calibrate_flux(
        twin.Measurement(scanner=scanner, counts=brighter.counts), phantoms.reference_rod()
    ) == pytest.approx(1.3, 0.02)
