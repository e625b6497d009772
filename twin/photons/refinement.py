"""Which pixels get more rays.

A pixel starts with a few, and takes four times as many at each level. The largest jump between the values of its rays
says what its mean may be off by: about that jump over their number. In an even slope it shrinks with each level, and at
an edge it stays. A pixel also answers for its neighbours' jumps, since their edge may cut a corner that no ray met.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from twin.base.arrays import Array
from twin.hardware.detectors.detector import Detector
from twin.hardware.sources.source import Source
from twin.photons.lighting import MOST_RAYS
from twin.scene.phantom import Phantom
from twin.scene.shapes import corners_of

_ENOUGH = 2e-5  # a jump over the number of rays
_STARK, _STAYS = 0.25, 0.75  # an edge is a jump of this size, of which a level has left this share
_FROM_NEIGHBOURS = 0.3  # the share of their jump that a pixel answers for, unless it is an edge


def levels_from(rays: int) -> list[int]:
    return [rays * 4**level for level in range(6) if rays * 4**level <= MOST_RAYS]


def budgets(pixels: int, exposures: int, first: int) -> tuple[float, float]:
    """The further rays in each of so many exposures: for edges and wires, and for all other jumps.

    The first allows several edges across the lit pixels in a scan of any size. A small scan can afford to follow the
    faintest jumps too.
    """
    spare = max(min(1e6 / exposures, 48 * pixels) - first * pixels, 2 * pixels, min(2e5 / exposures, 1e4))
    return 16 * pixels + 8 * MOST_RAYS * pixels**0.5 + 1e6 / exposures, spare


def spot_reach(source: Source, detector: Detector, phantoms: Sequence[Phantom], poses: Array) -> int:
    """How many pixels an edge's penumbra may reach beyond those in which a few rays find it."""
    if not (unsampled := source.emitter.unsampled):
        return 1
    corners = np.concatenate([corners_of(each.bounds) for each in phantoms if each.shapes])
    offsets = (corners - poses[:, None, :, 3]) @ poses[..., :3] - source.position
    far = float(np.linalg.norm(detector.layout.pixels.centers[detector.layout.count // 2] - source.position))
    near = max(float((offsets @ source.frame[2]).min()), far / 50)
    spread = far / source.distance if source.collimator.parallel else max(far / near - 1, 0)
    return int(np.ceil(unsampled * spread / min(detector.layout.cell.reading_pitch) + 0.125))


class Refinement:
    """For the lit pixels of one detector, in some exposures. Arrays are (lit pixels, exposures)."""

    def __init__(self, detector: Detector, pixels: Array, budgets: Array, reach: int) -> None:
        """budgets: for these exposures together. reach: how many pixels a jump of the first level is passed on."""
        self._shape, self._pixels, self._reach = detector.layout.cell.shape, pixels, reach
        (self._for_edges, self._spare), self._before = budgets, np.zeros((1, 1))

    def further(self, jumps: Array, active: Array, rays: int, wires: Array | None = None) -> Array:
        """Which of the active pixels, which have just had so many rays, go on. `wires` marks those that may hide one."""
        if rays >= MOST_RAYS or not jumps.any():
            return np.zeros_like(active)
        before, self._before = np.broadcast_to(self._before, jumps.shape), self._around(jumps)
        where = np.nonzero(active & (self._before > _ENOUGH * rays))
        own, around = jumps[where], self._before[where]
        edge = (around > _STARK) & (around > _STAYS * np.minimum(before[where], 1))
        sizes = np.minimum(np.maximum(own, around * np.where(edge, 1, _FROM_NEIGHBOURS)), 1)
        edge, chosen = edge if wires is None else edge | wires[where], np.zeros(len(own), bool)
        chosen[edge], self._for_edges = _afforded(sizes[edge], self._for_edges, rays)
        rest = ~chosen & (sizes > _ENOUGH * rays)
        chosen[rest], self._spare = _afforded(sizes[rest], self._spare, rays)
        found = np.zeros_like(active)
        found[where] = chosen
        return found

    def _around(self, jumps: Array) -> Array:
        reach, self._reach = self._reach, 1
        if self._shape == (1, 1):
            return jumps
        rows, columns = (each - each.min() for each in np.divmod(self._pixels, self._shape[1]))
        images = np.zeros((rows.max() + 1, columns.max() + 1, jumps.shape[1]), jumps.dtype)
        images[rows, columns] = jumps
        sizes = [min(2 * reach + 1, 2 * count - 1) for count in images.shape[:2]]
        return ndimage.maximum_filter(images, (*sizes, 1))[rows, columns]


def _afforded(jumps: Array, budget: float, rays: int) -> tuple[Array, float]:
    """Which jumps get the next level, and what is left of the budget.

    The summed squared error is least if rays go with a jump's size to the power ⅔. A pixel goes on if its part of the
    budget is nearer to the next level than to this one. The smallest claims drop out first, and leave their part.
    """
    claims = np.sort(jumps.astype(float))[::-1] ** (2 / 3)
    count = np.count_nonzero(claims * budget >= 2.5 * rays * claims.cumsum())
    chosen = jumps.astype(float) ** (2 / 3) >= (claims[count - 1] * (1 - 1e-4) if count else np.inf)
    if chosen.sum() * rays > budget:  # equal jumps go on together or not at all
        chosen &= jumps > jumps[chosen].min() * 1.001
    return chosen, max(budget - 4 * rays * chosen.sum(), 0)
