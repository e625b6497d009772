"""The corrections in their order, which undoes the way from the object to the readings.

A pixel's gain acts on all photons, so stripes go first. Scatter adds to counts, so it goes before the logarithm.
Hardening is that of the direct beam alone. Metal is filled from rays that have been through all the rest.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, NoReturn

import attrs

from twin.base.errors import SettingError, collected_warnings, warn
from twin.data.measurement import Measurement
from twin.models.model import model_of
from twin.models.problem import Problem
from twin.reconstruct.corrections.hardening import WaterCurves
from twin.reconstruct.corrections.metal import without_metal
from twin.reconstruct.corrections.preview import Preview
from twin.reconstruct.corrections.rows import Change, changed
from twin.reconstruct.corrections.scatter import ACROSS, without_scatter
from twin.reconstruct.corrections.stripes import without_stripes
from twin.scene.grid import Grid


class Corrections(NamedTuple):
    stripes: bool
    scatter: bool
    hardening: bool
    metal: bool
    scatter_histories: int
    progress: bool | None

    @property
    def names(self) -> list[str]:
        return [f"correct_{name}" for name in ("stripes", "scatter", "hardening", "metal") if getattr(self, name)]


def corrected_problem(
    scan: Measurement, grid: Grid, pose: Callable[[Measurement, Grid], Problem], wanted: Corrections
) -> tuple[Problem, Callable[[Measurement], Problem]]:
    """The problem, and what poses that of the same scan with more noise. That keeps the stripes and scatter as found.

    pose: makes the problem of a scan.
    """
    if not wanted.names:
        return pose(scan, grid), lambda noisier: pose(noisier, grid)
    if (model := model_of(scan.scanner)).uses_scatter:
        names = ", ".join(wanted.names)
        raise SettingError(f"Only transmission scans take {names}. This scanner's model is {type(model).__name__}.")
    mended = without_stripes(scan) if wanted.stripes else scan
    with collected_warnings() as notes:
        problem = pose(mended, grid)
    one_spectrum = problem.maps == ("attenuation",) and problem.energy is not None
    if wanted.metal and not one_spectrum:
        _refuse_metal(problem.maps)
    water: list[Change] = []
    if one_spectrum and problem.energy is not None and (wanted.hardening or wanted.scatter):
        water.append(WaterCurves(scan.scanner, problem.energy))
    changes: list[Change] = []
    if wanted.scatter:
        preview = Preview(mended, grid, ACROSS, one_step=(own := problem.likelihood()) is not None and not own.by_ray)
        mended, changes = without_scatter(mended, preview, water, wanted.scatter_histories, wanted.progress)
    if changes:
        problem = pose(mended, grid)
    else:
        for note in notes:
            warn(note)
    if wanted.hardening:
        _warn_of_spectrum(scan, one_spectrum)
        changes += water

    def finished(own: Measurement, problem: Problem) -> Problem:
        problem = reduce(changed, changes, problem)
        return without_metal(own, problem, grid, changes) if wanted.metal else problem

    def pose_noisier(noisier: Measurement) -> Problem:
        counts = {
            name: each + (noisier.counts[name] - scan.counts[name]).values for name, each in mended.counts.items()
        }
        own = attrs.evolve(mended, counts=counts, noisy=True)
        return finished(own, pose(own, grid))

    return finished(mended, problem), pose_noisier


def _refuse_metal(maps: tuple[str, ...]) -> NoReturn:
    remedy = "Leave it out: one_step, spde and tv give rays through metal little weight."
    if len(maps) == 1:
        remedy = "Take the materials out of the model, and use correct_hardening=True in their place."
    raise SettingError(
        f"correct_metal is for the attenuation map of one spectrum, and this scan gives {' and '.join(maps)}. {remedy}"
    )


def _warn_of_spectrum(scan: Measurement, one_spectrum: bool) -> None:
    if not one_spectrum:
        warn("A decomposition through the spectra already allows for hardening, so correct_hardening changes no value.")
    elif scan.engine is None and all(len(each.spectrum.energies) == 1 for each in scan.scanner.sources):
        warn(
            "This scan's twin has a single energy, so correct_hardening changes no value, and the Hounsfield map rests "
            "on that energy. If a tube took the scan, give the twin its spectrum."
        )
    elif scan.engine is None:
        warn(
            "correct_hardening goes by the twin's spectrum. For a measured scan that may be only a guess, and the "
            "Hounsfield numbers with it. Check them on a scan of water, or calibrate the twin."
        )
