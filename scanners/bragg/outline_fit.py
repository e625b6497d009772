"""Even objects of any shape, fitted to the transmission row.

The fans span too few angles for an image sharp enough: of a 20 mm lump of salt, only the outer millimetre lets photons
out. But if each object is even, the same rays fix its outline. So the first image is cut into objects, and their
corners and attenuations then follow the readings by Gauss and Newton's method. Each millimetre of outline has a price.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage
from scipy.sparse.csgraph import connected_components
from skimage.measure import find_contours

from scanners.bragg import polygons
from scanners.bragg.first_image import Image, Surroundings
from scanners.bragg.polygons import Packed
from scanners.bragg.shadows import Depths
from twin.kit import Array

_PRICE = 3 / 62  # of a millimetre of outline, for each ray that crosses one
_OBJECT_SHARE, _OBJECT_BY_RAY = (
    0.15,
    0.02,
)  # the price of an object: of the misfit in its shadow, and for each ray there
_SIDE = 2.4  # of an outline, in spacings of the rays
_BLUR = 0.15  # of a pixel: how well the place of a shadow is known
_CORE = 0.7  # of its shell's size, at first
_MOST_CORNERS = 120
_SMALLEST, _FEWEST_RAYS = 6.0, 2.0  # an object's area in mm²; and how many rays must fit across it


class Region(NamedTuple):
    corners: Array
    value: float  # what it adds to the surroundings' attenuation, in 1/mm


def cut_up(image: Image, least: float) -> Iterator[Region]:
    """From the densest down, what is over half its own level. A hole is a region too."""
    patch, values, left = image.patch, np.pad(image.values, 1), np.pad(np.ones(image.values.shape, bool), 1)
    for _ in range(polygons.MOST):
        steady = ndimage.grey_opening(values * left, (2, 2))
        if (peak := steady.max()) < least:
            return
        labels, top = ndimage.label(left & (values > peak / 3))[0], np.unravel_index(steady.argmax(), steady.shape)
        level = np.quantile(values[labels == labels[top]], 0.75)
        labels = ndimage.label(left & (values > min(level / 2, peak * 0.99)))[0]
        inside = labels == labels[top]
        filled, left = ndimage.binary_fill_holes(inside), left & ~ndimage.binary_dilation(inside)
        for part, value in (filled, level), *((each, 0.0) for each in _pieces(filled & ~inside)):
            yield Region(_outline(part) * patch.step + (patch.x - patch.step, patch.y - patch.step), float(value))


def _pieces(chosen: Array) -> list[Array]:
    labels, count = ndimage.label(chosen)
    return [labels == each + 1 for each in range(count)]


def _outline(inside: Array) -> Array:
    """In cells, as (x, y)."""
    corners = max(find_contours(np.pad(inside, 1) * 1.0, 0.5), key=len)[:-1, ::-1] - 1
    corners = ndimage.gaussian_filter1d(corners, 1.0, axis=0, mode="wrap")
    return corners if polygons.area(corners) > 0 else corners[::-1]


class OutlineFit:
    """The misfit is Σ log(1 + r²) over the readings, with r in deviations, plus the price of the outlines."""

    def __init__(self, depths: Depths, around: Surroundings, least: float) -> None:
        self.depths, self.around, self.least = depths, around, least
        self._side, self._smallest = _SIDE * depths.spacing, max(_SMALLEST, (_FEWEST_RAYS * depths.spacing) ** 2)
        self._price = _PRICE * len(depths.passed) / depths.spacing
        self._rays, self._target = depths.rays.reshape(-1, *depths.rays.shape[2:]), depths.values.ravel()
        self._deviations = 2 * (depths.deviations + _BLUR * np.abs(np.gradient(depths.values, axis=1))).ravel()
        self._behind = np.exp(-around.integrals()).reshape(-1, 1)

    def _model(self, regions: Sequence[Region]) -> tuple[Array, Array, Array]:
        """Each ray's lengths and what it passes, and the readings' residuals in deviations."""
        lengths = np.zeros((*self._rays.shape[:2], 0), np.float32)
        if regions:
            lengths = Packed.of([each.corners for each in regions]).lengths(self._rays)
        passing = self._behind * np.exp(
            -np.maximum(lengths @ np.array([each.value for each in regions], np.float32), -5)
        )
        return (
            lengths,
            passing,
            (np.log(np.hypot(passing.mean(axis=1), self.depths.floor)) + self._target) / self._deviations,
        )

    def misfit(self, regions: Sequence[Region]) -> float:
        length = sum(polygons.sides(each.corners).sum() for each in regions)
        return float(2 * np.log1p(self._model(regions)[2] ** 2).sum() + self._price * length)

    def unexplained(self, regions: Sequence[Region]) -> float:
        """The median optical depth that is left beyond the readings' deviations, in the worst shadow."""
        lengths, _, residuals = self._model(regions)
        usable = np.isfinite(self._deviations) & ~self.depths.opaque.ravel()
        left = (np.abs(residuals[usable]) - 0.5).clip(0) * self._deviations[usable]
        shadows = [np.ones(len(left), bool), *lengths[usable].any(axis=1).T]
        return max(float(np.median(left[rays])) for rays in shadows if rays.any())

    def update_surroundings(self, regions: Sequence[Region]) -> None:
        passing = (self._model(regions)[1] / self._behind).mean(axis=1).reshape(self.depths.passed.shape)
        known = -np.log(np.maximum(passing, 1e-30))
        self.around.fit(known, np.where(self.depths.opaque, np.inf, 0.1 * known), 150)
        self._behind = np.exp(-self.around.integrals()).reshape(-1, 1)

    def _equations(self, regions: Sequence[Region]) -> tuple[Array, Array, tuple[Array, Array], Array]:
        """The normal matrix and the descent, for the corners' outward moves and then the values' logarithms.

        Then the pixels in any shadow with their rays' weights, and the Jacobian, whose last column is the residual.
        """
        lengths, passing, residuals = self._model(regions)
        rows = np.flatnonzero(lengths.any(axis=(1, 2)) & np.isfinite(self._deviations))
        mean, roots = passing[rows].mean(axis=1), 2 / np.sqrt(1 + residuals[rows] ** 2)
        weights = (
            passing[rows]
            / passing.shape[1]
            * (mean / (mean**2 + self.depths.floor**2) * roots / self._deviations[rows])[:, None]
        )
        values, packed = np.array([each.value for each in regions]), Packed.of([each.corners for each in regions])
        outwards = np.concatenate([polygons.normals(each.corners) for each in regions]).astype(np.float32)
        moves = packed.slopes(self._rays[rows], values, weights)
        by_value = np.einsum("pa,pak->pk", weights, lengths[rows]) * np.maximum(values, self.least)
        jacobian = np.hstack(
            [
                moves[..., 0] * outwards[:, 0] + moves[..., 1] * outwards[:, 1],
                by_value,
                (roots * residuals[rows])[:, None],
            ],
            dtype=np.float32,
        )
        products = (jacobian.T @ jacobian).astype(float)
        normal, descent = products[:-1, :-1], products[:-1, -1]
        for region, start in zip(regions, packed.starts, strict=False):
            own, sides = start + np.arange(len(region.corners)), polygons.sides(region.corners) + 1e-9
            along = (np.roll(region.corners, -1, axis=0) - region.corners) / sides[:, None]
            descent[own] += self._price * ((along - np.roll(along, 1, axis=0)) * outwards[own]).sum(axis=1)
            stiffness, following = self._price / np.maximum(sides, self._side / 3), np.roll(own, -1)
            normal[own, own] += stiffness + np.roll(stiffness, 1)
            normal[own, following] -= stiffness
            normal[following, own] -= stiffness
        return normal, descent, (rows, weights), jacobian

    def refined(self, regions: list[Region], steps: int) -> list[Region]:
        damping = 3.0
        for step in range(steps):
            regions = self._tidied(regions, even=step % 3 == 0)
            if not regions:
                break
            (normal, descent, _, _), before = self._equations(regions), self.misfit(regions)
            for _ in range(5):
                # Damping that follows the matrix's diagonal lets faint objects move as freely as dense ones.
                damped = normal + np.diag(damping * (0.01 * np.diag(normal) + 1))
                tried = self._moved(regions, linalg.solve(damped, descent, assume_a="pos"))
                if (after := self.misfit(tried)) < before:
                    regions, damping = tried, max(damping / 4, 0.01)
                    break
                damping *= 6
            if damping > 1e4 or (0 < before - after < 2e-3 * before and damping < 1):
                break
        return self._tidied(regions, even=False)

    def _moved(self, regions: Sequence[Region], change: Array) -> list[Region]:
        *moves, growths = np.split(change, np.cumsum([len(each.corners) for each in regions]))
        reach = 1.5 * self._side
        return [
            Region(
                each.corners + reach * np.tanh(move / reach)[:, None] * polygons.normals(each.corners),
                max(each.value + max(each.value, self.least) * float(np.clip(growth, -0.5, 0.5)), 0.0),
            )
            for each, move, growth in zip(regions, moves, growths, strict=True)
        ]

    def _tidied(self, regions: Sequence[Region], *, even: bool) -> list[Region]:
        kept = [each for each in regions if polygons.area(each.corners) > self._smallest]
        if not even:
            return kept
        return [each._replace(corners=polygons.evened(each.corners, self._side, _MOST_CORNERS)) for each in kept]

    def _as_cells(self, regions: Sequence[Region], chosen: Sequence[int]) -> tuple[Array, Array, float]:
        """Which region shows in each cell of a fine grid round the chosen ones; its first cell's place; its step."""
        corners = np.concatenate([regions[each].corners for each in chosen])
        step = max(self.depths.spacing / 2, np.ptp(corners, axis=0).max() / 250)
        low, high = corners.min(axis=0) - 6 * step, corners.max(axis=0) + 6 * step
        x, y = (np.arange(*ends, step) for ends in zip(low, high, strict=True))
        return Packed.of([each.corners for each in regions]).on_top(x, y[:, None]), low, step

    def _joined(self, regions: Sequence[Region], chosen: Sequence[int]) -> Region:
        shown, low, step = self._as_cells(regions, chosen)
        together = ndimage.binary_closing(np.isin(shown, chosen), iterations=3)
        value = np.average(
            [regions[each].value for each in chosen], weights=[(shown == each).sum() + 1 for each in chosen]
        )
        return Region(_outline(max(_pieces(together), key=np.sum)) * step + low, float(value))

    def nested(self, regions: list[Region]) -> list[Region]:
        """With neighbours replaced by a shell and a core, where that fits far better.

        No ray runs along a jar's near and far walls, so the first image shows only two crescents and a haze between.
        """
        boxes = np.array([(each.corners.min(axis=0), each.corners.max(axis=0)) for each in regions]).reshape(-1, 2, 2)
        apart = (boxes[:, None, 0] - boxes[:, 1] > 2 * self._side).any(axis=2)
        count, labels = connected_components(~(apart | apart.T))
        owners = labels.tolist()
        for label in range(count):
            group = [each for each, owner in zip(regions, owners, strict=True) if owner == label]
            others = [each for each, owner in zip(regions, owners, strict=True) if owner != label]
            corners, value = self._joined(group, range(len(group)))
            core = corners.mean(axis=0) + _CORE * (corners - corners.mean(axis=0))
            option = self.refined([*others, Region(corners, 1.5 * value), Region(core, 0.3 * value)], 15)
            if len(option) == len(others) + 2 and self.misfit(option) + 3 * self._price_of_object(
                option, -2
            ) < self.misfit(regions):
                regions, owners = option, [*(each for each in owners if each != label), label, label]
        return regions

    def _without(self, regions: list[Region], gone: int) -> Iterator[list[Region]]:
        """The ways to do without a region: it goes, or a neighbour takes its place."""
        yield regions[:gone] + regions[gone + 1 :]
        shown = self._as_cells(regions, [gone])[0]
        for other in np.setdiff1d(shown[ndimage.binary_dilation(shown == gone, iterations=5)], [-1, gone]).tolist():
            joined = self._joined(regions, [gone, other])
            yield [
                joined if at == min(gone, other) else each for at, each in enumerate(regions) if at != max(gone, other)
            ]

    def _price_of_object(self, regions: Sequence[Region], which: int) -> float:
        """What a further object must explain: a share of the misfit in its shadow, since no fit is perfect."""
        lengths, _, residuals = self._model(regions)
        crossing = lengths[..., which].any(axis=1)
        return float(_OBJECT_SHARE * 2 * np.log1p(residuals[crossing] ** 2).sum() + _OBJECT_BY_RAY * crossing.sum())

    def pruned(self, regions: list[Region]) -> list[Region]:
        """Without the regions that do not earn their price, from the lightest up."""
        waiting = len(regions)
        while waiting := min(waiting, len(regions)):
            order = np.argsort([-each.value * polygons.area(each.corners) for each in regions])
            which, waiting = int(order[waiting - 1]), waiting - 1
            bar = self.misfit(regions) + self._price_of_object(regions, which)
            options = sorted(self._without(regions, which), key=self.misfit)
            for option in options[:2]:
                if (cost := self.misfit(option)) > bar and len(options) > 1:
                    option = self.refined(option, 6)
                    cost = self.misfit(option)
                if cost < bar:
                    regions = option
                    break
        return regions

    def split(self, regions: list[Region]) -> list[Region]:
        """With each region cut in two where the parts differ, and that earns its price."""
        for which in reversed(range(len(regions))):
            if which >= len(regions) or (option := self._best_cut(regions, which)) is None:
                continue
            option = self.refined(option, 10)
            if len(option) > len(regions) and self.misfit(option) + self._price_of_object(
                option, which + 1
            ) < self.misfit(regions):
                regions = option
        return regions

    def _best_cut(self, regions: list[Region], which: int) -> list[Region] | None:
        """The straight cut that promises most, if the outlines follow."""
        normal, descent, (rows, weights), jacobian = self._equations(regions)
        (corners, value), parts, columns = regions[which], [], []
        for angle in np.radians([-60, -30, 0, 30, 60]):
            direction = np.array([np.cos(angle), np.sin(angle)])
            along = corners @ direction
            for level in np.linspace(along.min(), along.max(), 8)[2:-2]:
                part = corners - np.maximum(along - level, 0)[:, None] * direction
                # The rest reaches a little under the part, so that no gap opens.
                parts.append((corners + np.maximum(level - self._side - along, 0)[:, None] * direction, part))
                columns.append((weights * Packed.of([part]).lengths(self._rays[rows])[..., 0]).sum(axis=1))
        added = np.transpose(columns).astype(np.float32)
        crossed = (jacobian.T @ added).astype(float)
        following = linalg.solve(normal + np.eye(len(normal)), crossed[:-1], assume_a="pos")
        information = (added.astype(float) ** 2).sum(axis=0) - (crossed[:-1] * following).sum(axis=0)
        steps = (crossed[-1] - descent @ following) / np.maximum(information, 1e-9)
        best = int((steps**2 * information).argmax())
        promise = steps[best] ** 2 * information[best] / 2
        if promise < self._price_of_object(regions, which) / 4 or value < self.least:
            return None
        values = value, value + float(np.clip(steps[best], -value / 2, value)) / 2
        return [*regions[:which], *map(Region, parts[best], values), *regions[which + 1 :]]


def fitted_regions(
    depths: Depths, around: Surroundings, images: Sequence[Image], least: float, most: int
) -> tuple[list[Region], float]:
    """Those of one slice from the bottom up, and what they leave unexplained. `around` is fitted anew with them."""
    fit = OutlineFit(depths, around, least)
    found = [region for image in images for region in cut_up(image, least)]
    found = sorted(found, key=lambda each: -polygons.area(each.corners) * max(each.value, least))[
        : min(2 * most, polygons.MOST // 2)
    ]
    regions = fit.refined(sorted(found, key=lambda each: -polygons.area(each.corners)), 12)
    for change in fit.pruned, fit.split, fit.nested, fit.pruned:
        fit.update_surroundings(regions)
        regions = fit.refined(change(fit.refined(regions, 6)), 6)
    fit.update_surroundings(regions)
    return regions, fit.unexplained(regions)
