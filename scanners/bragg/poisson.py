"""What 2DBSR and FTV share: a line's filtered counts, their likelihood, and bounded descent."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import Bounds, minimize

import twin
from scanners.bragg.model import BraggModel
from scanners.bragg.transform import BraggTransform, LineTransform
from twin.kit import Array, Iterates, warn

LineIterates = Iterator[tuple[Array, Mapping[str, float]]]
_KNOT_SPACING = 100.0  # mm


def taper(energies: Array) -> Array:
    """ψ: 1 up to half the highest energy, then a cubic that falls to 0 there."""
    rest = np.clip(2 * (1 - energies / energies.max()), 0, 1)
    return 2 * rest**2 - rest**3


def splines(x: Array, spacing: float) -> Array:
    """Cubic B-splines with knots about `spacing` apart, as (x, splines). They sum to one."""
    pieces = max(round(float(np.ptp(x)) / spacing), 1)
    knots = x.min() - 1e-6 + np.arange(-3, pieces + 4) * (np.ptp(x) + 2e-6) / pieces
    return BSpline.design_matrix(x, knots, 3).toarray()


def smooth_floor(counts: Array, usable: Array, x: Array) -> Array:
    """For each source and channel, a smooth curve along the columns that passes under the rings."""
    basis, values, known = splines(x, _KNOT_SPACING), counts.transpose(0, 2, 1), usable.transpose(0, 2, 1)
    products, weights = (basis[:, :, None] * basis[:, None]).reshape(len(x), -1), known * 1.0
    for _ in range(12):
        normal = (weights @ products).reshape(*values.shape[:2], basis.shape[1], -1) + 1e-9 * np.eye(basis.shape[1])
        floor = np.maximum(np.linalg.solve(normal, ((weights * values) @ basis)[..., None])[..., 0] @ basis.T, 0)
        above = np.maximum(values - floor, 0) / np.sqrt(floor + 1)
        weights = known / (1 + above**2 / 2)
    return floor.transpose(0, 2, 1)


class Likelihood:
    """The Poisson deviance of one line's counts, as a function of its image."""

    def __init__(self, transform: LineTransform, counts: Array, gains: Array, background: Array | float) -> None:
        self.transform, self.counts, self.gains = transform, counts.astype(np.float32), gains.astype(np.float32)
        self.total = float(counts.sum())
        # A small floor keeps the logarithm finite where the image explains nothing.
        self.background = np.asarray(background + 1e-3 * counts.mean(), np.float32)
        self.sensitivity = transform.backward(self.gains).astype(float)

    def mean(self, image: Array) -> Array:
        return self.gains * self.transform.forward(image.astype(np.float32)) + self.background

    def __call__(self, image: Array, wanted: Array | None = None) -> tuple[float, Array]:
        """Half the deviance, and its gradient at the `wanted` x."""
        value, slopes = self.deviance(self.mean(image))
        return value, self.transform.backward(self.gains * slopes, wanted).astype(float)

    def deviance(self, mean: Array) -> tuple[float, Array]:
        """The same for any mean counts, with its gradient by them."""
        ratio = self.counts / mean
        return float((mean - self.counts + self.counts * np.log(np.maximum(ratio, 1e-20))).sum(dtype=float)), 1 - ratio

    def first_guess(self, inside: Array, steps: int) -> Array:
        """A few steps of expectation maximisation from an even image."""
        seen = inside * (self.sensitivity > 1e-4 * self.sensitivity.max())
        image = seen * self.total / (self.sensitivity * seen).sum()
        for _ in range(steps):
            image = image * np.maximum(1 - self(image, inside)[1] / np.where(seen, self.sensitivity, 1), 0)
        return image


def descend(
    objective: Callable[[Array], tuple[float, Array]], start: Array, scale: Array, steps: int, most: float = np.inf
) -> Array:
    """L-BFGS-B between 0 and `most`, on variables in units of `scale`. Those with a scale of 0 stay as they are."""
    free, values = scale > 0, start.copy()
    units = scale[free]
    if not free.any():
        return values

    def scaled(variables: Array) -> tuple[float, Array]:
        values[free] = variables * units
        value, gradient = objective(values)
        return value, gradient[free] * units

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 5, "maxls": 10, "ftol": 1e-9, "gtol": 1e-9}
    found = minimize(
        scaled, start[free] / units, jac=True, method="L-BFGS-B", bounds=Bounds(0, most / units), options=options
    )
    values[free] = np.clip(found.x * units, 0, most)
    return values


class LineByLine(twin.Reconstructor):
    """Solves each line of a Bragg scanner by itself."""

    filter: Literal["data", "both", "none"] = twin.setting(
        default="both", doc="What ψ tapers: data and operator; or the data alone, as in the paper, which dims high q."
    )
    background: bool = twin.setting(
        default=False,
        doc="For clutter: add a smooth floor fitted to the data, and dim each channel as that floor is dimmed.",
    )
    half_width: float = twin.setting(
        default=200.0, doc="Objects' centres lie within this of x = 0.", unit="mm", above=0
    )

    @abstractmethod
    def _solve_line(self, likelihood: Likelihood) -> LineIterates:
        """Images (q, x), each with values for the history."""

    def problem(self, scan: twin.Measurement, grid: twin.Grid) -> twin.Problem:
        if not require_bragg(self, scan).bare:
            warn(
                f"{type(self).__name__} knows no attenuation. On physical data it dims the profiles, loses absorbing "
                "objects, and may split a peak in two. Read numbers from segments."
            )
        return super().problem(scan, grid)

    def solve(self, problem: twin.Problem) -> Iterates:
        operator: BraggTransform = problem.operator
        portal, images = operator.portal, np.zeros(operator.image_shape, np.float32)
        if not (np.abs(operator.grid.axis("x")) <= self.half_width).any():
            self._refuse(f"the grid has no x within half_width = {self.half_width:g} mm of 0. Raise it.")
        psi = taper(portal.channel_energies) if self.filter != "none" else 1.0
        for step, line in np.ndindex(images.shape[1:3]):
            counts, usable = (
                each.reshape(portal.reading_shape)[portal.of_line(step, line)] for each in (problem.data, problem.mask)
            )
            if not (counts * psi).any():
                continue
            floor: Any = 0.0
            gains = usable * (psi if self.filter == "both" else 1.0)
            if self.background:
                floor = smooth_floor(counts, usable, portal.pixel_x) * usable
                # Clutter takes the soft photons from rings and floor alike. Expecting them would rule out every peak.
                reaching = floor.mean(axis=(0, 1)) / np.maximum(portal.mixing.sum(axis=0), 1e-3 * portal.mixing.max())
                gains = gains * reaching / max(reaching.max(), 1e-300)
            for image, values in self._solve_line(Likelihood(operator.lines[line], counts * psi, gains, floor * psi)):
                images[:, step, line] = image
                yield images, values
        if not images.any():
            warn(f"{type(self).__name__} kept nothing, and its map is empty. Lower strength, or use segments.")


def require_bragg(method: twin.Reconstructor, scan: twin.Measurement) -> BraggModel:
    if not isinstance(model := scan.scanner.model, BraggModel):
        raise twin.SettingError(
            f"{type(method).__name__} needs a scanner with a BraggModel, such as bragg_scatter. The methods "
            "cgls, sirt, mlem and tv work on any geometry."
        )
    return model
