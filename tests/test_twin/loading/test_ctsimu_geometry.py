"""A bead's shadow lies where the line from the source through its centre meets the detector."""

import numpy as np
import pytest
from scenarios import centroids, depths, read, sample, shift, turn, value, vector

import twin

X, Y, Z = np.eye(3)
BEAD, STAGE = np.array([6.0, 3, 4]), 100 * X
AT_REST = {"acquisition.stop_angle": value(0, "deg")}


def turned(point, axis, degrees):
    axis, angle = axis / np.linalg.norm(axis), np.radians(degrees)
    return point * np.cos(angle) + np.cross(axis, point) * np.sin(angle) + axis * (axis @ point) * (1 - np.cos(angle))


def shadow(bead, source=0 * X, middle=200 * X, u=-Y, v=-Z):
    return np.linalg.solve(np.column_stack([u, v, source - bead]), source - middle)[:2]


def on_stage(frame, bead=BEAD):
    return turned(bead, Z, 90 * frame)


def gantry(frame):
    def moved(point):
        return turned(point, X + Z, 40 * frame)

    return shadow(STAGE + BEAD, STAGE + moved(-STAGE), STAGE + moved(STAGE), moved(-Y), moved(-Z))


GANTRY = [turn(vector("xyz", 1, 0, 1), 0, [0, 120], pivot=vector("xyz", 100, 0, 0))]
RIGID = {
    "circle": ({}, lambda n: shadow(STAGE + on_stage(n))),
    "clockwise, to the final angle": (
        {
            "acquisition.direction": "CW",
            "acquisition.include_final_angle": True,
            "acquisition.start_angle": value(0.5, "rad"),
        },
        lambda n: shadow(STAGE + turned(BEAD, Z, -np.linspace(np.degrees(0.5), 360, 4)[n])),
    ),
    "helix": (
        {"geometry.stage.center.z": value(0.2, "cm", {"value": [0, -9], "unit": "mm"})},
        lambda n: shadow(STAGE + on_stage(n) + (2 - 3 * n) * Z),
    ),
    "tilt": ({"geometry.stage.deviations": [turn("x", 20)]}, lambda n: shadow(STAGE + turned(on_stage(n), X, 20))),
    "wobble": (
        {"geometry.stage.deviations": [turn("u", 20)]},
        lambda n: shadow(STAGE + on_stage(n, turned(BEAD, X, 20))),
    ),
    "gantry": (AT_REST | {"geometry.source.deviations": GANTRY, "geometry.detector.deviations": GANTRY}, gantry),
    "deviations in turn": (
        {"geometry.detector.deviations": [turn("w", 30), shift("u", 4)]},
        lambda n: shadow(
            STAGE + on_stage(n), 0 * X, 200 * X - 4 * turned(Y, X, 30), *(turned(-e, X, 30) for e in (Y, Z))
        ),
    ),
    "w towards the source": (
        {"geometry.detector.vector_w": vector("xyz", -2, 0, 0)},
        lambda n: shadow(STAGE + on_stage(n), v=Z),
    ),
    "sample about a pivot": (
        {"samples.0.position.deviations": [turn("t", 90, pivot=vector("rst", -2, 0, 0)), shift("r", 1)]},
        lambda n: shadow(STAGE + on_stage(n, np.array([4.0, 6, 4]))),
    ),
    "parallel": ({"geometry.source.type": "parallel"}, lambda n: -on_stage(n)[1:]),
}
LOOSE = {
    "source drifts": (
        {"geometry.source.center.y": value(0, "mm", [0, 6], [1])},
        lambda n: shadow(STAGE + on_stage(n), (1 + 2 * n) * Y),
        "scanner",
    ),
    "detector's axis drifts": (
        {"geometry.detector.vector_u.z": value(0, None, [0, 0.6])},
        lambda n: shadow(STAGE + on_stage(n), u=(u := (0.2 * n * Z - Y) / np.hypot(0.2 * n, 1)), v=np.cross(X, u)),
        "scanner",
    ),
    "sample drifts": (
        {"samples.0.position.center.u": value(6, "mm", [0, -6, 0])},
        lambda n: shadow(STAGE + on_stage(n, BEAD - [0, 4, 4, 0][n] * X)),
        "phantom",
    ),
    "sample shifts along the world": (
        {"samples.0.position.deviations": [shift("y", -3)]},
        lambda n: shadow(STAGE + on_stage(n) - 3 * Y),
        "phantom",
    ),
}


@pytest.mark.parametrize("name", RIGID)
def test_one_scanner_gives_every_frame(tmp_path, name):
    changes, expected = RIGID[name]
    scenario = read(tmp_path, changes)
    found = depths(scenario)
    assert centroids(found) == pytest.approx(np.array([expected(n) for n in range(4)]), abs=0.05)
    scan = scenario.scanner.acquire(scenario.phantom, twin.Analytic(noise=False))
    upright = found[:, ::-1, :: -1 if name == "w towards the source" else 1]
    assert scan.line_integrals().values == pytest.approx(upright, abs=1e-6)


@pytest.mark.parametrize("name", LOOSE)
def test_other_drifts_are_right_in_the_images_and_named_elsewhere(tmp_path, name):
    changes, expected, lacking = LOOSE[name]
    scenario = read(tmp_path, changes)
    empty = read(tmp_path, changes | {"samples": []}).images(noise=False)
    found = centroids(-np.log(scenario.images(noise=False) / empty))
    assert found == pytest.approx(np.array([expected(n) for n in range(4)]), abs=0.05)
    with pytest.warns(twin.TwinWarning, match=f"The {lacking} leaves out .* motion"):
        getattr(scenario, lacking)


def test_a_circle_and_a_helix_are_plain_motions(tmp_path):
    assert read(tmp_path).scanner.motion == twin.Rotation(views=4, arc_deg=-360)
    assert isinstance(read(tmp_path, RIGID["helix"][0]).scanner.motion, twin.Together)


def test_a_sample_in_the_world_stays_and_is_not_in_the_flat_field(tmp_path):
    scenario = read(tmp_path, {"samples": [sample("xyz", 80, 5, -2)]})
    assert centroids(depths(scenario)) == pytest.approx(np.tile([-12.5, 5], (4, 1)), abs=0.05)
    assert (len(scenario.scanner.fixtures), len(scenario.phantom.shapes)) == (1, 0)


def test_a_samples_unit_scale_and_axes(tmp_path):
    bar = sample("uvw", 0, 0, 0, file="cube.stl", unit="cm", scaling_factor=vector("rst", 0.2, 0.4, 0.8))
    bar["position"] |= {"vector_r": vector("uvw", 0, 0, 1), "vector_t": vector("uvw", 0, 1, 0)}
    assert read(tmp_path, {"samples": [bar]}).phantom.bounds[1] == pytest.approx([2, 4, 1])


def test_what_the_reconstruction_should_not_know_is_named(tmp_path):
    scenario = read(tmp_path, {"geometry.stage.deviations": [turn("x", 1) | {"known_to_reconstruction": False}]})
    with pytest.warns(twin.TwinWarning, match=r"should not know: geometry\.stage\.deviations\.0"):
        assert scenario.scanner


def test_the_circular_scan_is_like_artists(data):
    import tifffile

    folder = data / "ctsimu" / "circular_scan"
    scenario = twin.Scenario.read(folder / "02_simple_scan_circular.json")
    theirs = tifffile.imread(folder / "projections" / "02_simple_scan_circular_0003.tif")
    difference, shade = scenario.images(noise=False, frames=[3])[0] - theirs, scenario.flat_field(noise=False) - theirs
    assert np.linalg.norm(difference) < 0.02 * np.linalg.norm(shade)
