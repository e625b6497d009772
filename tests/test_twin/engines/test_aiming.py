import numpy as np
import pytest
from rigs import bench

import twin

BEAMS = {
    "cone": twin.ConeBeam(opening_deg=24),
    "fan": twin.FanBeam(opening_deg=40, thickness_deg=0.5),
    "parallel": twin.ParallelBeam(width=200, height=30),
}
PEBBLE = twin.Phantom(
    [
        twin.Box(material=twin.Material("water", 0.02), size=(60, 120, 60)),
        twin.Sphere(material="Al", radius=9, center=(12, -5, 0)),
    ]
)


def beside(beam, **scanner):
    """A few pixels beside the beam, whose plates let them see only part of the phantom."""
    pixels = twin.Panel(center=(300, 0, 0), normal=(-1, 0, 0), shape=(1, 6), pitch=(20, 6))
    return bench(
        BEAMS[beam],
        pixels,
        twin.BinnedCounter(edges=(10, 40, 60, 100)),
        twin.Spectrum.tube(100, filters={"Al": 1}),
        detector={"collimator": twin.AntiScatterGrid(gap=1.0, height=30.0)},
        scanner={"model": twin.ComptonScatter(), **scanner},
    )


def run(scanner, histories, seed=0, phantom=PEBBLE, **settings):
    return scanner.acquire(phantom, twin.MonteCarlo(histories=histories, noise=False, **settings), seed=seed).transport


@pytest.mark.parametrize("beam", BEAMS)
def test_aiming_keeps_every_mean_and_lowers_the_errors(beam):
    scanner = beside(beam, motion=twin.Rotation(views=2), world="air" if beam == "fan" else "vacuum")
    aimed, natural = run(scanner, 100_000, aim=True), run(scanner, 600_000, 1, aim=False)
    errors = [each.errors["panel"].sel(kind="total") for each in (aimed, natural)]
    deviations = ((aimed.readings("panel") - natural.readings("panel")) / np.hypot(*errors)).values
    assert np.abs(deviations).max() < 4.5
    assert abs(deviations.mean()) < 1
    assert (errors[0] ** 2).sum() < 6 / 3 * (errors[1] ** 2).sum()  # a third of the variance, for equal histories
    one, other = aimed.energy, natural.energy
    assert (abs(one.energy - other.energy) <= 4.5 * np.hypot(one.error, other.error)).all()
    assert float(one.energy[1:].sum()) == pytest.approx(float(one.energy[0]), rel=1e-3)


def test_the_stated_errors_are_those_between_seeds():
    runs = [run(beside("cone"), 20_000, seed, aim=True) for seed in range(6)]
    spread = np.var([each.readings("panel") for each in runs], axis=0, ddof=1).sum()
    assert spread == pytest.approx(np.mean([(each.errors["panel"].sel(kind="total") ** 2).sum() for each in runs]), 0.5)


def test_by_default_it_aims_only_where_that_pays():
    pencil = beside("cone").with_changes(
        {"sources.collimator": twin.PencilBeam(diameter=1), "detectors.collimator": None}
    )
    for scanner, aim in (beside("cone"), True), (pencil, False), (beside("cone").with_changes({"model": None}), False):
        assert run(scanner, 2000).readings("panel").equals(run(scanner, 2000, aim=aim).readings("panel"))


def test_aimed_parts_merge_into_the_whole():
    scanner, engine = beside("fan"), twin.MonteCarlo(histories=6000, aim=True, noise=False)
    merged = twin.MonteCarlo.merge([scanner.acquire(PEBBLE, part, seed=0) for part in engine.split(3)])
    np.testing.assert_allclose(merged.counts["panel"], scanner.acquire(PEBBLE, engine, seed=0).counts["panel"], 1e-6)


def test_aiming_needs_variance_reduction():
    with pytest.raises(twin.SettingError, match="kind of variance reduction"):
        twin.MonteCarlo(aim=True, variance_reduction=False)
