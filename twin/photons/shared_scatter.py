"""Single scatter of several phantoms from the same points, so that their differences hold little quadrature error.

Each phantom places an equal share of the points. A point then stands for the inverse of the density that all of them
together give it (the balance heuristic of multiple importance sampling), and is attenuated in each phantom in turn.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import in_parallel
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.photons._single_scatter import Points
from twin.photons.single_scatter import SingleScatter, shaded
from twin.scene._queries import paths_between
from twin.scene.packing import located
from twin.scene.phantom import Phantom

_ALIKE = 0.05  # the share of mass in which two materials may differ, and still share their electrons


class SharedScatter:
    """One detector. The points are dealt into `replicas` independent sets, whose spread shows the error."""

    def __init__(
        self,
        rig: Rig,
        detector: Detector,
        phantoms: Sequence[Phantom],
        points: int | None,
        doppler: bool,
        replicas: int,
    ) -> None:
        first = SingleScatter(rig, detector, phantoms[0], points, doppler=doppler)
        self._models = [first, *(SingleScatter(rig, detector, each, 1, doppler=doppler) for each in phantoms[1:])]
        for model in self._models[1:]:
            _share_electrons(first, model)
            model.middle = first.middle  # so that a ray's openness is the same for all
        self._instants = len(first.instants)
        self._count = max(first.points // (replicas * len(phantoms) * self._instants), 8 if self._instants == 1 else 2)
        self._replicas = replicas

    def tallies(self, exposure: int, random: np.random.Generator) -> Array:
        """Sums over photons as (replicas, phantoms, pixels, columns)."""
        each = (self._at_instant(exposure, instant, random) for instant in self._models[0].instants)
        return reduce(np.add, each) / self._instants

    def _at_instant(self, exposure: int, instant: float, random: np.random.Generator) -> Array:
        models, views = self._models, [model.view(exposure, instant) for model in self._models]
        pairs = list(zip(models, views, strict=True))
        probes, drawn = [model.probed(view, self._count * self._replicas * len(pairs)) for model, view in pairs], []
        for _ in range(self._replicas):
            for (model, view), probe in zip(pairs, probes, strict=True):
                points, rays = model.placed(view, probe, self._count, random.random(2))
                drawn.append(
                    (points.places, points.headings, probe.starts[rays], probe.filtered[rays], probe.openness[rays])
                )
        places, headings, starts, filtered, openness = map(np.concatenate, zip(*drawn, strict=True))
        density, crossed = 0.0, []
        for view, probe in zip(views, probes, strict=True):
            paths = np.empty((len(places), len(view.guide)))
            in_parallel(paths_between, len(places), view.solids, starts, places, paths, grain=1024)
            _, material, relative = located(view.solids, places)
            crossed.append((material, relative, paths))
            if (chance := probe.chances[-1]) > 0:
                density += (
                    self._count * openness * view.guide[material] * relative * np.exp(-paths @ view.guide) / chance
                )
        length = np.divide(1, density, out=np.zeros(len(places)), where=np.greater(density, 0))
        # The kernel takes spots on the pixel and energies from a point's number, so each replica starts elsewhere.
        sets = [np.roll(each, random.integers(1 << 30)) for each in np.split(np.arange(len(places)), self._replicas)]
        tallies = []
        for (model, view), (material, relative, paths) in zip(pairs, crossed, strict=True):
            scatters = material < model.matter.first_fixed_material
            photons = (length * relative * scatters)[:, None] * np.exp(-paths @ view.attenuation)
            every = Points(places, headings, material, photons * shaded(view.source, filtered))
            chosen = (Points(*(part[each] for part in every)) for each in sets)
            tallies.append([model.gathered(exposure, view.solids, points).sum(axis=0) for points in chosen])
        return np.swapaxes(tallies, 0, 1)


def _share_electrons(first: SingleScatter, other: SingleScatter) -> None:
    """A material's electrons are a finite sample. For a near twin it is drawn anew, which would pass for a signal."""
    electrons = other.tables.electrons.copy()
    for index, material in enumerate(other.materials):
        own, gaps = material.composition, []
        for each in first.materials:
            gaps.append(1 - sum(min(share, each.composition.get(element, 0)) for element, share in own.items()))
        if min(gaps) < _ALIKE:
            electrons[index] = first.tables.electrons[int(np.argmin(gaps))]
    other.tables = other.tables._replace(electrons=electrons)
