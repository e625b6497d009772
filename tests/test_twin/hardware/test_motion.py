import numpy as np
import pytest
from rigs import EXACT, bench

import twin

WIDE = twin.ParallelBeam(width=600, height=60)


def shadow_center(scan, dim):
    depth = scan.line_integrals().fillna(0)
    return ((depth * depth[dim]).sum(["row", "column"]) / depth.sum(["row", "column"])).values


def ball(center):
    return twin.Phantom([twin.Sphere(material="water", radius=8, center=center)])


def test_rotation_is_anticlockwise():
    scan = bench(WIDE, scanner={"motion": twin.Rotation(views=4)}).acquire(ball((40, 10, 0)), EXACT)
    assert scan.counts["panel"].view.values.tolist() == [0, 90, 180, 270]
    np.testing.assert_allclose(shadow_center(scan, "column"), [40, 10, -40, -10], atol=0.05)


def test_the_belt_coordinate_is_the_z_that_is_imaged():
    scan = bench(scanner={"motion": twin.Belt(steps=21, step=2)}).acquire(ball((0, 0, 6)), EXACT)
    assert scan.line_integrals().max(["row", "column"]).idxmax("belt") == 6


def test_a_helix_equals_its_list_of_poses():
    helix = twin.Together([twin.Rotation(views=4), twin.Belt(steps=4, step=2)])
    poses = twin.Poses(shifts=[(0, 0, z) for z in (-3, -1, 1, 3)], rotations_deg=[(0, 0, 90 * k) for k in range(4)])
    one, other = (bench(WIDE, scanner={"motion": each}).acquire(ball((30, 5, 2)), EXACT) for each in (helix, poses))
    np.testing.assert_allclose(one.counts["panel"], other.counts["panel"])
    assert np.ptp(one.line_integrals().max(["row", "column"]).values) > 0.01


def test_a_sweep_moves_the_spot():
    counts = bench(scanner={"motion": twin.Sweep(steps=3, step_deg=5)}).acquire(twin.Phantom([]), EXACT).counts["panel"]
    spots = (counts * counts.column).sum(["row", "column"]) / 1e6
    np.testing.assert_allclose(spots, -1000 * np.tan(np.radians([-5, 0, 5])), atol=1)


def test_sources_take_turns():
    scanner = bench(scanner={"motion": twin.Rotation(views=4)})
    sources = [scanner.sources[0].with_changes({"name": name, "photons": n}) for name, n in (("a", 10), ("b", 20))]

    def totals(motion):
        changed = scanner.with_changes({"sources": sources, "motion": motion})
        return changed.acquire(twin.Phantom([]), EXACT).counts["panel"].sum(["row", "column"])

    assert totals(scanner.motion).dims == ("source", "view")
    np.testing.assert_allclose(totals(scanner.motion).sel(source="b"), 20)
    np.testing.assert_allclose(totals([scanner.motion, twin.SwitchedSources(order=["b", "a"])])[0], [20, 10])
    np.testing.assert_allclose(totals(twin.Together([scanner.motion, twin.SwitchedSources()])), [10, 20, 10, 20])


def test_refusals():
    with pytest.raises(twin.SettingError, match="equally many steps"):
        bench(scanner={"motion": twin.Together([twin.Rotation(views=4), twin.Belt(steps=3, step=1)])})
    with pytest.raises(twin.SettingError, match="another dim="):
        bench(scanner={"motion": [twin.Belt(steps=2, step=1)] * 2})
    with pytest.raises(twin.TooLargeError, match="GB"):
        bench(scanner={"motion": [twin.Rotation(views=10**5), twin.Belt(steps=10**6, step=1)]})
