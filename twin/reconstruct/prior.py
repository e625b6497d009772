"""The q-generalised Gaussian Markov random field (Thibault, Sauer, Bouman and Hsieh), with p = 2."""

from itertools import product

import attrs
import numpy as np

from twin.base.arrays import Array
from twin.base.errors import SettingError
from twin.base.kernels import map_threads
from twin.reconstruct import _descent

_ROWS = 512  # of voxels, in one piece of work


@attrs.frozen(kw_only=True)
class QGGMRF:
    """(1/σ) Σ_pairs b·ρ(Δ/unit), with ρ(t) = t²/(1 + |t/c|^(2 − q)): quadratic below c, and like |t|^q above.

    A voxel has 26 neighbours, or 8 in a slice. Their weights b go as 1/distance and sum to one.
    shape, spacing: of the volume, as (z, y, x). Images are (voxels, components).
    coupling: for components that sample a curve, it adds this much of the squared step from each to the next.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    sigma: float
    unit: float = 1.0
    c: float = 1.0
    q: float = 1.0
    coupling: float = 0.0

    def __attrs_post_init__(self) -> None:
        if (
            min(self.sigma, self.unit, self.c) <= 0
            or not 1 <= self.q <= 2
            or self.coupling < 0
            or {len(self.shape), len(self.spacing)} != {3}
        ):
            raise SettingError(
                f"{self} needs sigma, unit and c above 0, q from 1 to 2, coupling from 0, and 3-D shape and spacing."
            )

    @property
    def field(self) -> _descent.Field:
        reach = [(-1, 0, 1) if count > 1 else (0,) for count in self.shape]
        steps = np.array([step for step in product(*reach) if any(step)], np.int64).reshape(-1, 3)
        weights = 1 / np.linalg.norm(steps * self.spacing, axis=1)
        offsets = steps @ (self.shape[1] * self.shape[2], self.shape[2], 1)
        weights /= max(weights.sum(), 1e-300) * self.sigma * self.unit**2
        sharpness = 1 / (self.c * self.unit)
        return _descent.Field(
            np.array(self.shape), steps, offsets, weights, sharpness, float(self.q), float(self.coupling)
        )

    def cost(self, image: Array) -> float:
        field, rows, nothing = self.field, len(image) // self.shape[2], np.empty((0, 0))

        def piece(start: int) -> float:
            return _descent.prior_terms(start, min(start + _ROWS, rows), field, image, nothing)

        coupled = self.coupling * float((np.diff(image) ** 2).sum()) if self.coupling else 0.0
        return sum(map_threads(piece, range(0, rows, _ROWS))) + coupled

    def cost_and_gradient(self, image: Array) -> tuple[float, Array]:
        gradient = np.zeros_like(image)
        cost = _descent.prior_terms(0, len(image) // self.shape[2], self.field, image, gradient)
        if self.coupling:
            steps = np.diff(image)
            cost += self.coupling * float((steps**2).sum())
            gradient -= 2 * self.coupling * np.diff(steps, prepend=0, append=0)
        return cost, gradient
