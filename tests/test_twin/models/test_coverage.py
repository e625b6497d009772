import numpy as np
import pytest
from rigs import EXACT, WATER_60, ct, disc, mean_within

import twin


def water(result, radius=40):
    image = result.maps.attenuation
    return image.where(np.hypot(image.x, image.y) < radius).mean(("x", "y")).values / WATER_60


@pytest.fixture(scope="module")
def cone():
    return ct(rows=24, columns=48, views=48).acquire(disc(), EXACT)


@pytest.mark.parametrize("z", [0, 15, 30])
def test_a_fine_slice_anywhere_in_a_cone_has_all_its_rays(cone, z):
    grid = twin.Grid(shape=(130, 130), spacing=1.0, center=(0, 0, z))
    assert water(twin.FBP().reconstruct(cone, grid), 50) == pytest.approx(1, 0.01)


def test_an_iterative_slice_off_the_cones_middle_is_whole_and_says_what_it_mixes(cone):
    with pytest.warns(twin.TwinWarning, match="rays climb"):
        result = twin.SIRT().reconstruct(cone, twin.Grid(shape=(66, 66), spacing=2.0, center=(0, 0, 30)))
    assert water(result) == pytest.approx(1, 0.02)


@pytest.mark.parametrize("method", ["fbp", "cgls"])
def test_a_lone_row_that_is_rolled_keeps_its_ends(method):
    scan = ct(up=(0.02, 0, 1)).acquire(disc(), EXACT)
    result = twin.reconstructor(method).reconstruct(scan, twin.Grid(shape=(80, 80), spacing=2.0))
    assert water(result, 50) == pytest.approx(1, 0.01)


@pytest.mark.parametrize("slices", [1, 4])
@pytest.mark.parametrize("method", [twin.SIRT(), twin.MLEM(), twin.TV()], ids=["sirt", "mlem", "tv"])
def test_matter_beyond_the_end_slices_stays_out_of_them(cone, method, slices):
    grid, seen = twin.Grid(shape=(slices, 36, 36), spacing=4.0, center=(0, 0, 22)), []
    result = method.reconstruct(cone, grid, callback=lambda step: seen.append(step.grid))
    assert result.grid == seen[0] == grid
    np.testing.assert_allclose(water(result), 1, atol=0.08)


def test_the_slices_at_a_cones_edge_are_counted(cone):
    with pytest.warns(twin.TwinWarning, match="6 of the 24 slices"):
        values = water(twin.SIRT().reconstruct(cone))
    assert values[0] < 0.9
    np.testing.assert_allclose(values[3:-3], 1, atol=0.03)
    twin.SIRT(iterations=1).reconstruct(cone, twin.Grid(shape=(18, 48, 48), spacing=4.0))


def test_the_slices_shown_are_those_asked_for():
    phantom = twin.Phantom([*disc().shapes, twin.Cylinder(material="Al", radius=30, height=8, center=(0, 0, 16))])
    grid = twin.Grid(shape=(6, 36, 36), spacing=4.0, center=(0, 0, 12))
    result = twin.TV().reconstruct(ct(rows=24, columns=48, views=48).acquire(phantom, EXACT), grid)
    assert list(water(result, 20) > 2.3) == [False, False, False, True, True, False]


def test_slices_between_the_rows_are_named():
    scan = ct(columns=48, motion=[twin.Belt(steps=4, step=4), twin.Rotation(views=20)]).acquire(disc(), EXACT)
    with pytest.warns(twin.TwinWarning, match="8 of the 12 slices"):
        twin.CGLS(iterations=1).reconstruct(scan, twin.Grid(shape=(12, 36, 36), spacing=(4 / 3, 4, 4)))


@pytest.mark.parametrize("z", [0, 5])
def test_fbp_gives_a_thick_slices_mean(z):
    sheet = twin.Cylinder(material=twin.Material("water", 3), radius=40, height=4)
    scan = ct(rows=16, views=60).acquire(twin.Phantom([*disc().shapes, sheet]), EXACT)
    result = twin.FBP().reconstruct(scan, twin.Grid(shape=(1, 40, 40), spacing=(16, 4, 4), center=(0, 0, z)))
    assert water(result, 20) == pytest.approx(1 + 2 * 4 / 16, 0.03)


@pytest.mark.parametrize("method", ["fbp", "cgls"])
@pytest.mark.parametrize("core", ["water", "iron"])
def test_an_object_wider_than_the_field_is_named(method, core):
    phantom = twin.Phantom([*disc(110).shapes, *disc(20, core).shapes])
    with pytest.warns(twin.TwinWarning, match="wider than the field"):
        twin.reconstructor(method).reconstruct(ct(views=30, columns=48).acquire(phantom, EXACT))


def test_a_dense_core_hides_no_matter_outside_the_grid():
    scan = ct(views=30).acquire(twin.Phantom([*disc().shapes, *disc(15, "iron").shapes]), EXACT)
    with pytest.warns(twin.TwinWarning, match="miss the grid"):
        twin.CGLS(iterations=1).reconstruct(scan, twin.Grid(shape=(45, 45), spacing=2.0))


def test_fbp_names_a_gap_within_the_arc():
    scan = ct(motion=twin.Rotation(angles_deg=np.r_[0:60:2, 180:240:2])).acquire(disc(), EXACT)
    with pytest.warns(twin.TwinWarning, match="gap of 122°"):
        twin.FBP().reconstruct(scan)


def two_tubes(low, high):
    """Each with its filter of copper and its bow-tie's thickness."""
    scanner = ct(views=40, columns=48)
    sources = [
        scanner.sources[0].with_changes(
            {
                "spectrum": twin.Spectrum.tube(kvp, filters={"Al": 3, "Cu": copper}),
                "bow_tie": twin.BowTie(material="Al", angles_deg=(0, 12), thickness=(0, edge)) if edge else None,
            }
        )
        for kvp, (copper, edge) in ((80, low), (140, high))
    ]
    return scanner.with_changes({"sources": sources})


@pytest.mark.parametrize(("low", "high"), [(0, 30), (10, 30), (10, 5)])
def test_each_source_has_its_own_bow_tie(low, high):
    result = twin.FBP().reconstruct(two_tubes((0, low), (0.3, high)).acquire(disc(), EXACT))
    assert mean_within(result.maps.electron_density, 40) == pytest.approx(0.555, 0.01)


def test_spectra_that_swap_places_as_they_harden_are_named():
    with pytest.warns(twin.TwinWarning, match="too alike"):
        twin.FBP().reconstruct(two_tubes((2, 0), (0, 0)).acquire(disc(30, "Al"), EXACT))
