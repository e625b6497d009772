"""Changes to the presets that must take effect, or say why they cannot."""

import numpy as np
import pytest
import xarray as xr

import phantoms
import scanners
import twin
from scanners.bragg import found_objects
from twin.loading import recipes
from twin.physics.structure import cell_edges


@pytest.mark.parametrize("name", ["Cu", "cu", "copper"])
def test_a_filter_is_changed_under_any_of_its_names(name):
    tube = twin.Spectrum.tube(100, filters={"Al": 2, "Cu": 0.2})
    changed = tube.with_changes({f"filters.{name}": 0})
    np.testing.assert_allclose(changed.weights, twin.Spectrum.tube(100, filters={"Al": 2}).weights)
    assert list(twin.response("sandwich").with_changes({f"filters.{name}": 1}).filters.values()) == [1]


@pytest.mark.parametrize("order", [1, -1])
def test_the_path_that_names_more_wins_in_any_order(order):
    changes = dict([("sources.low.mas", 1), ("sources.*.mas", 2)][::order])
    assert [each.mas for each in scanners.dual_energy_ct(views=4).with_changes(changes).sources] == [1, 2]


def test_a_material_and_its_density_change_together():
    changes = {"shapes.0.material.density": 0.5, "shapes.0.material": "pmma"}
    assert phantoms.water_cylinder().with_changes(changes).shapes[0].material == twin.Material("pmma", 0.5)


def test_options_reach_a_method_that_is_not_the_scanners_own():
    changes = {"options.iterations": 3}
    assert recipes.method(scanners.dual_energy_ct(views=4).with_changes(changes), "tv", {}, changes).iterations == 3


def test_the_ideal_translational_experiment_says_what_it_ignores():
    with pytest.raises(twin.SettingError, match="ideal experiment"):
        scanners.translational_compton(physical=True, radius_step=2)
    scanner = scanners.translational_compton(pixels=32, gap=10).with_changes({"sources.collimator.opening_deg": 20})
    with pytest.warns(twin.TwinWarning, match="this beam does not"):
        scanner.acquire(twin.Phantom([twin.Cylinder(material="water", radius=8, height=50)]))


def limited_view(changes):
    small = {"motion.steps": 9, "detectors.layout.groups": 6, "grid": twin.Grid(shape=(10, 10), spacing=8.0)}
    rod = twin.Phantom([twin.Cylinder(material="pvc", radius=10, height=50)])
    return scanners.limited_view_compton(3).with_changes(small | changes).acquire(rod, twin.Analytic(scatter_points=8))


def test_a_pencil_on_a_tall_pixel_behind_a_slit_is_named():
    with pytest.warns(twin.TwinWarning, match="5 times too low"):
        limited_view({"detectors.layout.pitch": (10, 0.8)})


def test_one_channel_cannot_weigh_heavy_matter():
    scan = limited_view({"detectors.response.bins": 1})
    with pytest.warns(twin.TwinWarning, match="With one energy channel"):
        twin.Joint().problem(scan, scan.scanner.grid)


@pytest.mark.parametrize("order", [1, -1])
def test_polymorphs_that_share_a_name_are_both_tried(order):
    carbons = [
        twin.Material("C", each.density, structure=each.order) for each in map(twin.Material, ("graphite", "diamond"))
    ]
    q = np.linspace(0.05, 0.6, 200)
    profile = xr.DataArray(carbons[0].mean_coherent_profile(cell_edges(q)), {"q": q})
    match = twin.name_material(profile, [*carbons[::order], "salt"])
    assert (match.name, match.nearest, match.scores["C"]) == ("C", carbons[0], pytest.approx(1))


def diffraction(material, changes):
    small = {"motion.steps": 3, "grid.shape": (1, 16, 8), "grid.spacing": (10, 15, 50), "model.samples": 256}
    block = twin.Phantom([twin.Box(material=material, size=(100, 90, 400), center=(100, 0, 0), label="block")])
    scanner = scanners.diffraction_imaging(sources=4, mas=300).with_changes(small | changes)
    return scanner.acquire(block, twin.Analytic(scatter_points=3000), seed=0)


def test_a_peak_just_beyond_the_range_of_q_is_named():
    with pytest.warns(twin.TwinWarning, match="'aluminium' is strongest just beyond"):
        diffraction("aluminium", {"motion.steps": 1})


def test_unseen_voxels_do_not_dim_a_regions_profile():
    scan = diffraction("water", {})
    true = twin.Material("water").mean_coherent_profile(scan.scanner.model.q_edges(scan.scanner))
    assert float(twin.MBIR().reconstruct(scan).profile("block").sum()) == pytest.approx(true.sum(), 0.1)
    with pytest.warns(twin.TwinWarning, match="of the 10 slices"):
        twin.MBIR().problem(scan, twin.Grid(shape=(10, 16, 8), spacing=(11.2, 15, 50)))


def bragg(changes, **options):
    scanner = scanners.bragg_scatter(sources=7, columns=150).with_changes({"model.q_count": 250} | changes)
    sphere = twin.Phantom([twin.Sphere(material="graphite", radius=9, center=(30, 0, 0))])
    scan = scanner.acquire(sphere, twin.Analytic(scatter_points=2000, samples=8, doppler=False), seed=0)
    return found_objects(scanner.reconstructor(points=400, **options).reconstruct(scan))


def test_segments_finds_an_object_that_only_some_narrow_fans_cross():
    [found] = bragg({"sources.collimator.opening_deg": 30, "method": "segments"})
    assert (found.material, found.packing) == ("graphite", pytest.approx(1, 0.1))


def test_outlines_says_that_narrow_fans_do_not_fix_a_shape():
    with pytest.warns(twin.TwinWarning) as remarks:
        bragg({"sources.collimator.opening_deg": 30}, iterations=1)
    assert "does not fix a free outline" in str(remarks[0].message)


def test_an_impossible_packing_puts_a_name_in_doubt():
    with pytest.warns(twin.TwinWarning, match="that name is in doubt"):
        bragg({}, library=[twin.Material("graphite", 0.5)], iterations=1)


def test_one_energy_is_enough_to_name_and_weigh_a_powder():
    [found] = bragg({"sources.spectrum": twin.Spectrum.line(25)})
    assert (found.material, found.packing) == ("graphite", pytest.approx(1, 0.1))


def test_a_presets_recommended_method_takes_the_options_that_released_programs_give_it():
    assert scanners.bragg_scatter().reconstructor(widest=40, most_bodies=4, points=99).widest == 40
    assert not scanners.translational_compton(physical=True).reconstructor(nonnegative=False, strength=2).nonnegative
