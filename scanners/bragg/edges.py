"""The edge F₁ score of an image (q, x)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from skimage.feature import canny

import twin
from twin.kit import Array, real_array

_SIGMA = 2**0.5  # pixels
_HIGH, _LOW = 0.2, 0.08  # of the image's own steepest gradient


def edge_map(image: Array) -> Array:
    """Canny's edges. The thresholds follow the image's steepest gradient, so its scale does not matter."""
    smooth = ndimage.gaussian_filter(image, _SIGMA, mode="nearest")
    steepest = np.hypot(ndimage.sobel(smooth, 0), ndimage.sobel(smooth, 1)).max()
    if not steepest > 0:
        return np.zeros(image.shape, bool)
    return canny(image / steepest, _SIGMA, _LOW, _HIGH, mode="nearest")


def edge_f1(image: ArrayLike, truth: ArrayLike, *, tolerance: int = 1) -> float:
    """How well an image's edges match the truth's, from 0 to 1: the harmonic mean of precision and recall.

    An edge pixel counts if the other map has one within `tolerance` pixels.

    Examples:
        >>> import numpy as np, scanners.bragg
        >>> truth = np.zeros((40, 40))
        >>> truth[10:20, 10:20] = 1
        >>> scanners.bragg.edge_f1(3 * truth, truth), scanners.bragg.edge_f1(np.roll(truth, 15, axis=1), truth)
        (1.0, 0.0)
    """
    one, other = (real_array(each, "An image").squeeze().astype(float) for each in (image, truth))
    if one.ndim != 2 or one.shape != other.shape or not np.isfinite([one, other]).all():
        raise twin.DataError(
            f"edge_f1 needs two finite images (q, x) of one shape, not {one.shape} and {other.shape}. Select one line."
        )
    found, true = edge_map(one), edge_map(other)
    if not true.any():
        raise twin.DataError("The true image has no edges to score against. Choose a line that crosses an object.")
    precision, recall = (
        (edges & ndimage.maximum_filter(reference, 2 * tolerance + 1)).sum() / max(edges.sum(), 1)
        for edges, reference in ((found, true), (true, found))
    )
    return float(2 * precision * recall / max(precision + recall, 1e-300))
