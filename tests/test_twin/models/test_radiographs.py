"""Radiographs of layouts of every kind, against the shapes that were scanned and Beer's law."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scanners
import twin

EXACT = twin.Analytic(noise=False)
LINE, TUBE = twin.Spectrum.line(60), twin.Spectrum.tube(120, filters={"Al": 2})
FAN, CONE = twin.FanBeam(opening_deg=70, thickness_deg=3), twin.RectangularBeam(width_deg=24, height_deg=24)
BELT = twin.Belt(steps=40, step=2.0, continuous=True)
COUNTER = twin.BinnedCounter(edges=(20, 130), bins=11, resolution=5)
TILE = twin.Phantom([twin.Box(material="copper", size=(40, 0.5, 30), center=(12, 0, 7))])


def source(collimator=FAN, spectrum=LINE, position=(0, -500, 0), **more):
    output = {"photons": 1e8} if spectrum is LINE else {"mas": 0.02}
    return twin.Source(spectrum=spectrum, position=position, collimator=collimator, **output, **more)


def panel(shape=(1, 128), center=(0, 500, 0), pitch=3.0, normal=(0, -1, 0), **more):
    return twin.Panel(center=center, normal=normal, shape=shape, pitch=pitch, **more)


def scanner(sources, layouts, motion=BELT, **more):
    detectors = [twin.Detector(name=f"d{at}", layout=each, **more) for at, each in enumerate(layouts)]
    return twin.Scanner(sources=sources, detectors=detectors, motion=motion)


def radiograph(rig, phantom, engine=EXACT):
    (view,) = rig.acquire(phantom, engine, seed=0).radiographs().values()
    return view


def assert_shows_the_tile(view, within=0.15):
    """Its place and its area, by the first moments of its shadow."""
    full = 1 - np.exp(-0.5 * twin.Material("copper").attenuation(60))
    shadow, steps = (1 - view.transmission).fillna(0), [np.diff(view[dim]) for dim in ("along", "across")]
    for each in steps:
        np.testing.assert_allclose(each, each[0], rtol=1e-9)
    assert float(shadow.sum()) * steps[0][0] * steps[1][0] == pytest.approx(1200 * full, rel=0.02)
    middle = [float((shadow * view[dim]).sum() / shadow.sum()) for dim in ("across", "along")]
    assert middle == pytest.approx([12, 7], abs=within)
    assert float(shadow.sel(across=12, along=7, method="nearest")) == pytest.approx(full, rel=0.01)


LAYOUTS = {
    "L": lambda: scanner(
        [source(position=(-300, -500, 0))],
        [panel((1, 130), (-125, 100, 0)), panel((1, 70), (70, -5, 0), normal=(-1, 0, 0))],
    ).with_changes({"sources.collimator.opening_deg": 100}),
    "arc": lambda: scanner([source()], [twin.Arc(focus=(0, -500, 0), radius=900, shape=(3, 90), pitch=3)]),
    "staggered, overlapping": lambda: scanner(
        [source()], [panel((1, 20), (52 * at, 500 + 9 * (at % 2), 7.3 * (-1) ** at)) for at in range(-2, 3)]
    ),
    "modules with gaps": lambda: scanner([source()], [panel((2, 14), (47 * at, 500, 0)) for at in range(-2, 3)]),
    "still": lambda: scanner([source(CONE)], [panel((50, 61))], ()),
    "rolled": lambda: scanner([source(CONE)], [panel((70, 70), up=(0.5, 0, 1))], ()),
    "tilted": lambda: scanner([source(CONE)], [panel((50, 70), normal=(0.5, -1, 0.2))], ()),
    "stepped": lambda: scanner([source(CONE)], [panel((20, 60))], twin.Belt(steps=4, step=25)),
    "poses": lambda: scanner([source(CONE)], [panel((40, 40))], twin.Poses(shifts=[(0, 0, 0), (41, 0, 3), (5, 9, 37)])),
    "backwards": lambda: scanner([source()], [panel()], BELT.with_changes({"direction": (0, 0, -1), "center": -5})),
    "parallel": lambda: scanner([source(twin.ParallelBeam(width=150, height=2))], [panel()]),
    "free pixels": lambda: scanner(
        [source()], [twin.FreePixels(centers=[(x, 500, 0) for x in range(-90, 120, 3)], size=2.9)]
    ),
    "groups": lambda: scanner([source()], [panel((1, 301), pitch=(3, 1), groups=97)]),
    "dead pixels": lambda: scanner([source()], [panel()], faults=twin.PixelFaults(dead=(3, 70, 71), hot=(75,))),
    "flying spot": lambda: scanner(
        [source(twin.ConeBeam(opening_deg=0.3))],
        [panel((1, 3), pitch=(40, 90))],
        [BELT.with_changes({"steps": 30}), twin.Sweep(steps=31, step_deg=0.3)],
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_tile_has_its_true_place_size_and_shadow(name):
    rig = LAYOUTS[name]()
    # The L sees it at a slant, and so as thicker.
    slant = np.hypot(312, 500) / 500 if name == "L" else 1
    view = radiograph(rig, TILE.with_changes({"shapes.size": (40, 0.5 / slant, 30)}))
    assert_shows_the_tile(view)
    assert (view.along.direction, view.across.direction) == ((0, 0, 1), (1, 0, 0))
    assert view.effective_atomic_number.isnull().all() and rig.has_only_radiographs


@settings(max_examples=8)
@given(st.integers(37, 90), st.integers(1, 7), st.integers(19, 53), st.floats(-9, 9))
def test_awkward_sizes(columns, rows, steps, offset):
    layout = panel((rows, columns), pitch=(2.1, 190 / columns), offset=(offset, offset))
    belt = twin.Belt(steps=steps, step=80 / steps, continuous=True)
    assert_shows_the_tile(radiograph(scanner([source()], [layout], belt), TILE), within=0.25)


def test_a_still_panel_keeps_its_readings():
    scan = LAYOUTS["still"]().acquire(TILE, seed=0)
    view = scan.radiographs()["0"]
    np.testing.assert_allclose(view.transmission, scan.counts["d0"] / scan.air["d0"], rtol=1e-5)
    np.testing.assert_allclose(view.across, scan.counts["d0"].column / 2, atol=1e-9)


def test_a_fan_too_wide_for_a_plane_is_shown_by_its_angle():
    arc = twin.Arc(focus=(0, -200, 0), radius=400, shape=(1, 300), pitch=4.4)
    rig = scanner([source(twin.FanBeam(opening_deg=200, thickness_deg=1), position=(0, -200, 0))], [arc], ())
    view = radiograph(rig, twin.Phantom([twin.Sphere(material="Al", radius=9, center=(200, -200, 0))]))
    shadow = 1 - view.transmission
    assert view.surface == "cylinder"
    assert float((shadow * view.across).sum() / shadow.sum()) == pytest.approx(200 * np.pi / 2, abs=0.3)


def test_a_wide_gap_is_not_made_up():
    view = radiograph(scanner([source()], [panel((1, 20), (x, 500, 0)) for x in (-60, 60)]), TILE)
    assert view.transmission.sel(across=slice(-13, 13)).isnull().all()
    assert view.transmission.sel(across=slice(16, None)).notnull().all()


def u_shaped(response):
    walls = [panel((1, 100), (x, 50, 0), normal=(-x, 0, 0)) for x in (-150, 150)]
    tube = source(spectrum=TUBE, anode_side=(0, 0, 1), focal_spot=0.8)
    rig = scanner([tube], [panel((1, 100), (0, 200, 0)), *walls], BELT.with_changes({"steps": 24}), response=response)
    return rig.with_changes({"world": "air"})


def lens(material, thickness):
    """Its thickness runs smoothly from nothing, and it spans the corners."""
    return twin.Phantom([twin.Cylinder(material=material, radius=(135, thickness / 2), height=200)])


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("response", ["sandwich", COUNTER], ids=["sandwich", "counter"])
@pytest.mark.parametrize(("material", "thickness"), [("water", 80), ("aluminium", 22), ("iron", 2)])
def test_atomic_numbers_between_a_fifth_and_four_fifths(material, thickness, response, noise):
    phantom = lens(material, thickness)
    true = phantom.truth(twin.Grid(shape=(1, 1), spacing=0.5)).effective_atomic_number.item()
    view = radiograph(u_shaped(response), phantom, twin.Analytic(noise=noise))
    found = view.effective_atomic_number.values[(view.transmission > 0.2) & (view.transmission < 0.8)]
    assert len(found) > 500 and np.isfinite(found).mean() > 0.95
    assert np.nanmax(np.abs(found / true - 1)) < 0.1
    assert np.nanmedian(found) == pytest.approx(true, rel=0.02)
    assert view.effective_atomic_number.where(abs(view.across) > 140).isnull().all()


@pytest.mark.parametrize(("response", "material", "thickness"), [("sandwich", "iron", 2), ("csi", "aluminium", 15)])
def test_no_seam_where_slants_and_filters_differ(response, material, thickness):
    """A shell round the source is equally thick for every ray."""
    shell = [
        twin.Cylinder(material=each, radius=radius, height=200, center=(0, -500, 0))
        for each, radius in ((material, 100 + thickness), ("air", 100))
    ]
    scan = u_shaped(response).acquire(twin.Phantom(shell), EXACT)
    channels = [dim for dim in scan.counts["d0"].dims if dim == "layer"]
    raw = np.concatenate([(scan.counts[n].sum(channels) / scan.air[n].sum(channels))[0, 0] for n in scan.counts])
    view = scan.radiographs()["0"].transmission
    assert np.ptp(raw) > 0.02 * raw.mean()
    assert np.ptp(view.values) < 0.003 * raw.mean()
    assert float(view.mean()) == pytest.approx(raw[50], rel=0.002)


@pytest.mark.parametrize("thickness", [8, 20, 200])
def test_thick_steel_has_its_own_atomic_number_or_none(thickness):
    view = radiograph(
        u_shaped("sandwich"), twin.Phantom([twin.Box(material="iron", size=(200, thickness, 200))]), twin.Analytic()
    ).sel(across=slice(-60, 60))
    assert (view.transmission >= 0).all() and view.transmission.max() < 0.05
    found = view.effective_atomic_number.values
    assert not (np.abs(found / 26 - 1) > 0.2).any()
    assert np.isfinite(found).all() if thickness == 8 else np.isnan(found).all() or thickness == 20


def test_tiles_that_are_equally_grey_keep_their_border():
    tiles = [
        twin.Box(material=material, size=(200, thickness, 100), center=(0, 0, z))
        for material, thickness, z in (("water", 38, -50), ("iron", 0.55, 50))
    ]
    view = radiograph(u_shaped("sandwich"), twin.Phantom(tiles), twin.Analytic()).sel(across=slice(-60, 60))
    before, after = view.sel(along=slice(None, -2)), view.sel(along=slice(2, None))
    assert float(before.transmission.mean()) == pytest.approx(float(after.transmission.mean()), rel=0.2)
    np.testing.assert_allclose(before.effective_atomic_number, 7.45, rtol=0.1)
    np.testing.assert_allclose(after.effective_atomic_number, 26, rtol=0.1)


@pytest.mark.parametrize("apart", [3, 6, 10, 16])
def test_a_narrow_strip_does_not_take_after_a_block_nearby(apart):
    block = twin.Box(material="water", size=(60, 60, 200), center=(30 + apart, 0, 0))
    strip = twin.Box(material="iron", size=(5, 1, 200), center=(-2.5, 0, 0))
    view = radiograph(u_shaped("sandwich"), twin.Phantom([block, strip]), twin.Analytic())
    assert not (view.effective_atomic_number.sel(across=slice(-5, 0)) < 20).any()


@pytest.mark.parametrize(
    ("material", "thickness", "true"), [("water", 40, 7.48), ("aluminium", 11, 13), ("iron", 1, 26)]
)
def test_a_strip_whose_rays_graze_a_wall(material, thickness, true):
    """They meet it at 76° from its normal."""
    strip = twin.Box(material=material, size=(14, thickness, 200), center=(128, 0, 0))
    view = radiograph(u_shaped("sandwich"), twin.Phantom([strip]), twin.Analytic())
    found = view.effective_atomic_number.values[(view.transmission > 0.2) & (view.transmission < 0.8)]
    assert len(found) > 100 and np.isfinite(found).mean() > 0.9
    assert np.nanmax(np.abs(found / true - 1)) < 0.1


def test_a_tile_of_few_coarse_pixels_has_its_atomic_number():
    rig = scanner([source(spectrum=TUBE)], [panel((1, 16), pitch=14)], twin.Belt(steps=7, step=12), response="sandwich")
    view = radiograph(rig, twin.Phantom([twin.Box(material="iron", size=(40, 1, 40))]), twin.Analytic())
    np.testing.assert_allclose(
        view.effective_atomic_number.sel(across=slice(-14, 14), along=[-12, 0, 12]), 26, rtol=0.1
    )


def test_a_measured_scan_needs_no_phantom_and_no_known_gain():
    scan = u_shaped("sandwich").acquire(lens("aluminium", 22), seed=0)
    depths = {name: scan.line_integrals(name) for name in scan.counts}
    depths["d0"][5, 0, 40, 1] = np.nan
    view = twin.Measurement.from_line_integrals(scan.scanner, depths).radiographs()["0"].sel(across=slice(-80, 80))
    np.testing.assert_allclose(view.effective_atomic_number, 13, rtol=0.1)
    assert attrs.evolve(scan, phantom=None).radiographs()["0"].identical(scan.radiographs()["0"])


@pytest.mark.parametrize("firing", [(), twin.SwitchedSources(), twin.SimultaneousSources()], ids=repr)
def test_each_source_has_its_own(firing):
    sources = [source(name="up"), source(name="over", position=(-500, 0, 30), direction=(1, 0, 0))]
    layouts = [panel(), panel(center=(500, 0, 30), normal=(-1, 0, 0))]
    rig = scanner(sources, layouts, [BELT.with_changes({"steps": 70}), *([firing] if firing else [])])
    views = rig.acquire(twin.Phantom([twin.Sphere(material="water", radius=9, center=(0, 20, 7))]), EXACT).radiographs()
    for name, across in ("up", 0), ("over", 20):
        shadow = 1 - views[name].transmission
        middle = [float((shadow * shadow[dim]).sum() / shadow.sum()) for dim in ("across", "along")]
        assert middle == pytest.approx([across, 7], abs=0.1)


def test_what_gives_no_radiograph():
    with pytest.raises(twin.DataError, match="turns"):
        scanner([source()], [panel()], twin.Rotation(views=3)).acquire(TILE).radiographs()
    twice = scanner([source(), source(position=(9, -500, 0))], [panel()], [BELT, twin.SimultaneousSources()])
    with pytest.warns(twin.TwinWarning, match="fire together"), pytest.raises(twin.DataError, match="usable"):
        twice.acquire(TILE).radiographs()


def test_what_has_something_to_reconstruct():
    line = scanner([source()], [panel()])
    ring = [source(position=(x, -500, 0)) for x in range(-200, 201, 100)]
    others = [
        line.with_changes({"grid": twin.Grid(shape=(4, 4), spacing=9)}),
        line.with_changes({"method": "sirt"}),
        line.with_changes({"model": twin.ComptonScatter()}),
        line.with_changes({"sources": ring}),
        line.with_changes({"motion": twin.Belt(steps=40, step=5, direction=(1, 0, 0))}),  # through the fan
        line.with_changes({"motion": twin.Rotation(views=9)}),
        scanners.limited_view_compton().with_changes({"grid": None, "method": "cgls"}),
        scanners.bragg_scatter(),
    ]
    assert line.has_only_radiographs and not any(each.has_only_radiographs for each in others)
