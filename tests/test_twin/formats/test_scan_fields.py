"""Each field of NXtomo and Data Exchange that changes what the frames mean, against the exact chords of balls."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import mean_within

import twin

BALLS = [((2, -3, 0), 20, 0.02), ((9, 5, 1), 5, 0.03), ((-8, -4, -2), 3, 0.05)]  # centre, radius, added attenuation
HALF, WHOLE = np.arange(0, 180, 2.0), np.arange(0, 360, 3.0)
DETECTOR, CAMERA = "instrument/detector", "measurement/instrument/detector"


def chords(angles, axis=32.8, shape=(1, 64), shifts=(0, 0, 0), near=None):
    """Line integrals for pixels of 1 mm at the axis. The sample is shifted across the beam, along it and up."""
    z, x = np.meshgrid(np.arange(shape[0]) - (shape[0] - 1) / 2, np.arange(shape[1]) - axis, indexing="ij")
    pixels = np.stack([x, 0 * x, z], axis=-1)
    rays = pixels + np.array([0, near, 0]) if near else np.array([0, 1.0, 0])
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    cos, sin, depth = np.cos(np.radians(angles)), np.sin(np.radians(angles)), 0
    for (x, y, z), radius, attenuation in BALLS:
        centers = np.column_stack([x * cos + y * sin, y * cos - x * sin, z + 0 * cos]) + shifts
        misses = (np.cross(centers[:, None, None] - pixels, rays) ** 2).sum(axis=-1)
        depth = depth + 2 * attenuation * np.sqrt(np.maximum(radius**2 - misses, 0))
    return depth


def write(group, fields):
    """A tuple is a value with its unit, or with its attributes."""
    for name, field in fields.items():
        value, about = field if isinstance(field, tuple) else (field, {})
        if value is not None:
            group.create_dataset(name, data=value).attrs.update({"units": about} if isinstance(about, str) else about)


def with_flat(depth):
    return 2e4 * np.exp(-np.concatenate([0 * depth[:1], depth]))


@pytest.fixture(scope="module")
def nxtomo(tmp_path_factory):
    """Writes and opens a file. Unless there are keys, the first frame is the flat."""
    path = tmp_path_factory.mktemp("nxtomo") / "scan.nx"

    def opened(frames, angles, fields=(), keys=None, **options):
        keys = np.array([1] + [0] * len(angles) if keys is None else keys)
        turned = np.zeros(len(keys))
        turned[keys == 0] = angles
        usual = {f"{DETECTOR}/data": frames, f"{DETECTOR}/image_key": keys, f"{DETECTOR}/x_pixel_size": (1.0, "mm")}
        usual |= {"definition": "NXtomo", "sample/rotation_angle": (turned, "degree")}
        with h5py.File(path, "w") as file:
            write(file.create_group("entry"), usual | dict(fields))
        return twin.load(path, **options)

    return opened


@pytest.fixture(scope="module")
def exchange(tmp_path_factory):
    path = tmp_path_factory.mktemp("exchange") / "scan.h5"

    def opened(frames, angles, fields=(), **options):
        usual = {"exchange/data": frames[1:], "exchange/data_white": frames[:1], "exchange/theta": angles}
        with h5py.File(path, "w") as file:
            write(file, usual | {f"{CAMERA}/pixel_size_x": (1.0, "mm")} | dict(fields))
        return twin.load(path, **options)

    return opened


def axis_of(scan):
    layout = scan.scanner.detectors[0].layout
    return (layout.shape[1] - 1) / 2 - layout.offset[1] / layout.pitch[1]


def assert_reads(scan, depth, tolerance=1e-4):
    np.testing.assert_allclose(scan.line_integrals(), depth, atol=tolerance)


def assert_shows_the_balls(scan):
    image = scan.scanner.reconstructor().reconstruct(scan).maps.attenuation
    image = image.interp(z=0) if "z" in image.dims else image
    assert mean_within(image, 3, (9, 5)) == pytest.approx(0.05, 0.03)
    assert mean_within(image, 4, (6, -12)) == pytest.approx(0.02, 0.03)


@pytest.mark.parametrize(
    ("unit", "integrated", "sign"),
    [("mA", False, 1), ("counts", True, 1), ({}, True, 1), ({}, False, 1), ("nA", False, -1)],
)
def test_monitor_and_exposure_count_once(nxtomo, unit, integrated, sign):
    depth, beam = chords(HALF), np.linspace(1, 0.6, 91) + 0.05 * (np.arange(91) % 7)
    seconds = np.r_[0.05, np.where(HALF < 90, 0.2, 0.3)]
    monitor = sign * 200 * beam * (seconds if integrated else 1)
    fields = {"control/data": (monitor, unit), f"{DETECTOR}/count_time": (1e3 * seconds, "ms")}
    assert_reads(nxtomo(with_flat(depth) * (beam * seconds)[:, None, None], HALF, fields), depth)


def test_a_monitor_with_gaps_or_of_another_length(nxtomo):
    depth, beam = chords(HALF), np.linspace(1, 0.6, 91)
    frames, monitor = with_flat(depth) * beam[:, None, None], beam.copy()
    monitor[[20, 40]] = np.nan, 0
    depth[39] = np.nan
    with pytest.warns(twin.TwinWarning, match="64 readings.*monitor"):
        assert_reads(nxtomo(frames, HALF, {"control/data": monitor}), depth)
    with pytest.warns(twin.TwinWarning, match="control/data has 50 values for 91 frames"):
        nxtomo(frames, HALF, {"control/data": beam[:50]})
    assert_reads(nxtomo(with_flat(chords(HALF)), HALF, {"control/data": 0 * beam}), chords(HALF))


@pytest.mark.parametrize("dark_seconds", [(0.1, 0.4), (0.2, 1.0)])
def test_darks_are_an_offset_and_a_current(nxtomo, dark_seconds):
    depth, seconds = chords(HALF), np.r_[dark_seconds, 0.1, [0.4] * 90][:, None, None]
    frames = 300 + seconds * (2000 + np.concatenate([0 * depth[:2], with_flat(depth)]))
    keys = [2, 2, 1] + [0] * 90
    assert_reads(nxtomo(frames, HALF, {f"{DETECTOR}/count_time": seconds.ravel()}, keys), depth)
    with pytest.warns(twin.TwinWarning, match="darks' count_time"):
        nxtomo(frames[1:], HALF, {f"{DETECTOR}/count_time": seconds.ravel()[1:]}, keys[1:])


def test_the_flats_own_exposure_in_data_exchange(exchange):
    frames = with_flat(depth := chords(HALF))
    fields = {f"{CAMERA}/exposure_time": (0.3, "s"), "process/acquisition/flat_fields/flat_exposure_time": (100, "ms")}
    same = {"process/acquisition/flat_fields/different_flat_exposure": "Same"}
    assert_reads(exchange(frames, HALF, fields | same), depth)
    frames[0] /= 3
    assert_reads(exchange(frames, HALF, fields), depth)


def test_flats_before_and_after_follow_a_drifting_beam(nxtomo, exchange):
    depth = chords(HALF)
    drift = 2e4 * (1 + np.arange(92)[:, None, None] / 91 * np.linspace(-0.3, 0.1, 64))
    frames = drift * np.exp(-np.concatenate([0 * depth[:1], depth, 0 * depth[:1]]))
    assert_reads(nxtomo(frames, HALF, keys=[1] + [0] * 90 + [1]), depth)
    places = np.array([b"/exchange/data_white", *[b"/exchange/data"] * 90, b"/exchange/data_white"])
    for when in {"exchange/theta_white": [0, 180]}, {"defaults/HDF5FrameLocation": places}:
        assert_reads(exchange(frames[:-1], HALF, {"exchange/data_white": frames[[0, -1]]} | when), depth, 0.005)


def test_invalid_and_alignment_frames_are_left_out(nxtomo):
    frames = np.concatenate([with_flat(depth := chords(HALF)), np.ones((3, 1, 64))])
    fields = {f"{DETECTOR}/image_key_control": [1] + [0] * 90 + [-1, 3, 0]}
    assert_reads(nxtomo(frames, np.r_[HALF, 90], fields, [1] + [0] * 90 + [0, 3, 3]), depth)
    with pytest.warns(twin.TwinWarning, match="1 projections have no angle"):
        assert_reads(nxtomo(frames[:-2], np.r_[HALF, np.nan]), depth)


def test_pixel_masks(nxtomo):
    frames = with_flat(depth := chords(HALF, shape=(3, 64))).astype("u4")
    fixed, by_frame = np.zeros((3, 64), "u4"), np.zeros(frames.shape, "u1")
    fixed[1, 30:33], by_frame[5, 2, 7] = (1, 256, 2**31), 16  # the highest bit is only a tag
    frames[:, 1, 30:32], frames[5, 2, 7] = 2**32 - 1, 9
    depth[:, 1, 30:32] = depth[4, 2, 7] = np.nan
    fields = {f"{DETECTOR}/pixel_mask": fixed, f"{DETECTOR}/pixel_mask_2": by_frame}
    assert_reads(scan := nxtomo(frames, HALF, fields, rows=(1, 3)), depth[:, 1:], 1e-3)
    assert scan.masked == {"panel": 181}


@pytest.mark.parametrize(
    ("fields", "reading"),
    [
        ({f"{DETECTOR}/saturation_value": 30000}, 30000),
        ({f"{DETECTOR}/underload_value": 10}, 9),
        ({f"{DETECTOR}/bit_depth_readout": 15}, 32767),
        ({f"{CAMERA}/bit_depth": 15}, 32767),
        ({}, 65535),
    ],
)
def test_readings_past_the_detectors_range_are_masked(nxtomo, exchange, fields, reading):
    frames = with_flat(chords(HALF)).astype("u2")
    frames[10:13, 0, 30] = reading
    with pytest.warns(twin.TwinWarning, match="3 readings.*saturated"):
        scan = (exchange if f"{CAMERA}/bit_depth" in fields else nxtomo)(frames, HALF, fields)
    assert scan.masked == {"panel": 3}


def turn(name, vector, angle=180, kind="rotation"):
    return {f"{DETECTOR}/transformations/{name}": (angle, {"transformation_type": kind, "vector": vector})}


GRAVITY = turn("gravity", (0, 0, -1), 9.8, "gravity")


@pytest.mark.parametrize(
    ("fields", "reversed_axes"),
    [
        ({f"{DETECTOR}/x_flipped": True, f"{DETECTOR}/y_flipped": False}, 2),
        ({f"{DETECTOR}/y_flipped": "True"}, 1),
        (turn("ry", (0, 1, 0)) | turn("rx", (1, 0, 0), 0), 2),
        (turn("ry", (0, 1, 0)) | {f"{DETECTOR}/x_flipped": 1}, 2),
        (turn("rx", (1, 0, 0)), 1),
        (turn("rz", (0, 0, 1)), (1, 2)),
        (turn("rz", (0, 0, 1)) | GRAVITY, 2),
        (turn("ry", (0, 1, 0)) | GRAVITY, 1),
    ],
)
def test_flips_are_undone(nxtomo, fields, reversed_axes):
    stored = np.flip(with_flat(depth := chords(HALF, shape=(4, 64))), reversed_axes)
    assert_reads(scan := nxtomo(stored, HALF, fields), depth)
    assert axis_of(scan) == pytest.approx(32.8, abs=0.15)
    # The options count as the file does.
    part = nxtomo(stored, HALF, fields, rows=(0, 1), axis=32.8 if reversed_axes == 1 else 30.2)
    assert (axis_of(part), part.scanner.grid.center[2]) == pytest.approx((32.8, -1.5 if reversed_axes == 2 else 1.5))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        (turn("rz", (0, 0, 1), 2), "rz turns the detector by 2°"),
        ({"sample/transformations/tilt": turn("", (1, 0, 0), 30).popitem()[1]}, "tilt turns the sample's stage"),
        ({f"{DETECTOR}/dead_time": 1e-7, f"{DETECTOR}/countrate_correction_applied": False}, "dead_time"),
        ({f"{DETECTOR}/pixel_mask": np.zeros((8, 8), int)}, "pixel_mask has the shape"),
        ({"sample/x_translation": np.arange(91.0)}, "x_translation moves.*no unit"),
        ({"sample/x_translation": (np.arange(91.0) % 5, "mm")}, "do not move with .*x_translation"),
        ({"beam/incident_energy": (np.linspace(20, 30, 91), "keV")}, "incident_energy changes"),
        ({"instrument/source/distance": (-300, "mm")}, "not the detector's"),
    ],
)
def test_a_field_that_is_not_used_is_named(nxtomo, fields, named):
    with pytest.warns(twin.TwinWarning, match=named):
        assert_reads(nxtomo(with_flat(chords(HALF)), HALF, fields), chords(HALF))


JITTER = np.random.default_rng(1).uniform(-4, 4, len(WHOLE))


@pytest.mark.parametrize("near", [None, 300])
@pytest.mark.parametrize(
    ("stage", "seen"), [("x", 1), ("x", -1), ("y", 1), ("z", -1), ("x", np.cos(np.radians(WHOLE)))], ids=range(5)
)
def test_a_stage_that_moves_across_the_beam(nxtomo, stage, seen, near):
    depth = chords(WHOLE, shifts=np.outer(JITTER * seen, (1, 0, 0)), near=near)
    gain = np.random.default_rng(0).uniform(0.5, 1, 64)
    fields = {f"sample/{stage}_translation": (1e3 * np.r_[50, 12 + JITTER], "um")}
    if near:
        fields |= {"instrument/source/distance": (-near, "mm"), "sample/x_pixel_size": (1.0, "mm")}
    found = nxtomo(with_flat(depth) * gain, WHOLE, fields)
    still = chords(found.counts["panel"].view.values, axis_of(found), near=near)
    assert float(abs(found.line_integrals() - still).mean()) < 0.006


def test_a_moving_stage_in_a_cone_keeps_the_image_sharp(nxtomo):
    shift = 5.0 * (-1) ** np.arange(len(WHOLE))
    fields = {"instrument/source/distance": (-150, "mm"), "sample/x_pixel_size": (1.0, "mm")}
    frames = with_flat(chords(WHOLE, shifts=np.outer(shift, (1, 0, 0)), near=150))
    scan = nxtomo(frames, WHOLE, fields | {"sample/x_translation": (np.r_[0, shift], "mm")})
    assert float(abs(scan.line_integrals() - chords(scan.counts["panel"].view.values, near=150)).mean()) < 3e-3
    assert_shows_the_balls(scan)


@pytest.mark.parametrize("sign", [1, -1])
def test_data_exchange_shifts_in_pixels(exchange, sign):
    across, up = np.random.default_rng(0).integers(-2, 3, (2, len(HALF)))
    frames = with_flat(chords(HALF, shape=(12, 64), shifts=np.column_stack([across, 0 * up, up])))
    scan = exchange(frames, HALF, {"exchange/data_shift_x": sign * across, "exchange/data_shift_y": sign * up})
    found, still = scan.line_integrals().values, chords(HALF, shape=(12, 64))
    np.testing.assert_allclose(found[:, 2:-2, 2:-2], still[:, 2:-2, 2:-2], atol=1e-4)


def test_a_helix_moves_the_twin(nxtomo):
    angles = np.arange(0, 720, 12.0)
    up = np.linspace(-6, 6, len(angles))
    depth = chords(angles, shape=(8, 64), shifts=np.outer(up, (0, 0, 1)))
    scan = nxtomo(with_flat(depth), angles, {"sample/y_translation": (np.r_[0, up], "mm")}, axis=32.8)
    assert_reads(scan, depth)
    grid = scan.scanner.grid
    z, y, x = np.meshgrid(*(grid.axis(dim) for dim in "zyx"), indexing="ij")
    truth = sum(mu * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < r**2) for (a, b, c), r, mu in BALLS)
    assert np.abs((scan.scanner.system_matrix(grid) @ truth.ravel()).ravel() - depth.ravel()).mean() < 0.01


CONE = {"instrument/source/distance": (-100, "mm"), f"{DETECTOR}/distance": (0.3, "m")}
SYNCHROTRON = {"instrument/source/distance": (-145, "m"), f"{DETECTOR}/distance": (20, "mm")}
SAMPLE = {"sample/x_pixel_size": (2, "um"), "sample/y_pixel_size": (3, "um")}


@pytest.mark.parametrize(
    ("fields", "at_axis"),
    [
        ({f"{DETECTOR}/y_pixel_size": (2, "mm")}, (2, 1)),
        (SAMPLE, (0.003, 0.002)),
        (SAMPLE | SYNCHROTRON, (0.003, 0.002)),
        (SAMPLE | CONE, (0.003, 0.002)),
        (CONE, (0.25, 0.25)),
        (CONE | {f"{DETECTOR}/magnification": 4}, (0.25, 0.25)),
        ({f"{DETECTOR}/magnification": 10}, (0.1, 0.1)),
        ({f"{DETECTOR}/x_magnified_pixel_size": (0.2, "mm"), f"{DETECTOR}/magnification": 5}, (0.2, 0.2)),
        ({f"{CAMERA}/binning_x": 2, f"{CAMERA}/binning_y": 4, f"{CAMERA}/pixel_size_y": (1, "mm")}, (4, 2)),
        ({f"{CAMERA}/pixel_size_x": 6.5e-6, f"{CAMERA}/objective/magnification": 5}, (0.0013, 0.0013)),
        ({f"{CAMERA}/actual_pixel_size_x": (0.3, "mm"), f"{CAMERA}/binning_x": 2}, (0.3, 0.3)),
        (
            {
                f"{CAMERA}/objective/magnification": 10,
                f"{CAMERA}/objective/resolution": (100, "microns"),
                f"{CAMERA}/binning_x": 2,
                f"{CAMERA}/binning_y": 2,
            },
            (0.2, 0.2),
        ),
    ],
)
def test_whose_pixel_size_it_is(nxtomo, exchange, fields, at_axis):
    opened = exchange if next(iter(fields)).startswith(CAMERA) else nxtomo
    scan = opened(with_flat(chords(HALF, shape=(2, 64))), HALF, fields, axis=32.8)
    assert scan.scanner.grid.spacing[:2] == pytest.approx(at_axis)


def test_the_defaults_of_data_exchange(exchange):
    angles = np.linspace(0, 180, 91)
    frames = with_flat(chords(angles))
    with pytest.warns(twin.TwinWarning, match="no angles.*0° to 180°"):
        scan = exchange(frames, None, {"measurement/instrument/monochromator/energy": 1.602177e-15})
    np.testing.assert_allclose(scan.counts["panel"].view, angles)
    assert scan.scanner.sources[0].spectrum.mean_energy == pytest.approx(10, 1e-3)
    planned = exchange(frames, None, {"process/acquisition/rotation/start": 5, "process/acquisition/rotation/step": 2})
    np.testing.assert_allclose(planned.counts["panel"].view, angles + 5)


def test_a_stated_axis_is_checked(nxtomo):
    def used(angles, stated, name="x_rotation_axis_pixel_position"):
        return axis_of(nxtomo(with_flat(chords(angles, 28.2)), angles, {f"{DETECTOR}/{name}": stated}))

    for stated in 28.2, -3.3:
        assert used(HALF, stated) == pytest.approx(28.2)
    assert used(HALF, 0) == used(HALF, np.nan) == pytest.approx(28.2, abs=0.15)
    with pytest.warns(twin.TwinWarning, match=r"axis at 35, but opposite views put it on the column 28\."):
        assert used(HALF, 35) == pytest.approx(28.2, abs=0.15)
    short = HALF[:30]
    assert used(short, 28.2) == used(short, -3.3, "estimated_cor_from_motor") == pytest.approx(28.2)
    with pytest.warns(twin.TwinWarning, match=r"taken to mean the column 28\.2"):
        assert used(short, -3.3) == pytest.approx(28.2)


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.integers(61, 131),
    st.sampled_from([(180, None), (250, None), (360, None), (720, None), (360, 200)]),
    st.sampled_from([0, -180, None]),
    st.integers(1, 3),
)
def test_angles_may_wrap_repeat_and_come_in_any_order(nxtomo, seed, views, geometry, wrap, repeats):
    rng, (arc, near) = np.random.default_rng(seed), geometry
    angles = rng.uniform(-360, 360) + rng.choice([-1, 1]) * np.linspace(0, arc, views, endpoint=False)
    angles = rng.permutation(np.repeat(angles, repeats)) + rng.normal(0, 0.002, views * repeats)
    axis = rng.uniform(27, 36)
    fields = {"instrument/source/distance": (-near, "mm"), "sample/x_pixel_size": (1.0, "mm")} if near else {}
    frames = rng.poisson(with_flat(chords(angles, axis, near=near)))
    scan = nxtomo(frames, angles if wrap is None else (angles - wrap) % 360 + wrap, fields)
    assert axis_of(scan) == pytest.approx(axis, abs=0.3)
    assert scan.scanner.method == "fbp"


def test_a_short_arc_through_zero_is_still_short(nxtomo):
    angles = np.arange(-30, 30, 2.0) % 360
    with pytest.warns(twin.TwinWarning, match="span 58°"):
        assert nxtomo(with_flat(chords(angles)), angles).scanner.method == "tv"


@pytest.mark.parametrize("unit", [np.radians, np.asarray])
@pytest.mark.parametrize(
    "angles",
    [
        np.arange(144) * 137.5078,
        np.arange(89) * 111.246,
        np.arange(0, 720, 3.0),
        np.arange(0, -7200, -7.0),
        WHOLE * 1.1,
    ],
    ids=range(5),
)
def test_angles_without_a_unit_over_many_turns(exchange, angles, unit):
    frames = np.random.default_rng(0).poisson(with_flat(chords(angles)))
    np.testing.assert_allclose(exchange(frames, unit(angles)).counts["panel"].view, angles, atol=1e-6)


@pytest.mark.parametrize("step", [0.1, 0.5, 1, 3, 6, 360 / 57])
def test_degrees_without_a_unit_stay_degrees(exchange, step):
    frames = np.random.default_rng(0).poisson(with_flat(chords(angles := step * np.arange(100))))
    np.testing.assert_allclose(exchange(frames, angles, axis=32.8).counts["panel"].view, angles)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(33, 47), st.floats(3.5, 9), st.booleans(), st.sampled_from([None, 200]))
def test_half_acquisition(nxtomo, seed, width, margin, left, near):
    axis = margin if left else width - 1 - margin
    frames = np.random.default_rng(seed).poisson(10 * with_flat(chords(WHOLE, axis, (1, width), near=near)))
    fields = {"instrument/source/distance": (-near, "mm"), "sample/x_pixel_size": (1.0, "mm")} if near else {}
    scan = nxtomo(frames, WHOLE, fields)
    assert (axis_of(scan), twin.find_axis(scan)) == pytest.approx((axis, axis), abs=0.3)
    assert scan.scanner.grid.axis("x").max() == pytest.approx(width - 1 - margin, abs=0.8)
    assert_shows_the_balls(scan)
