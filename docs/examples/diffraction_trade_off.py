"""Diffraction imaging: what do the aperture and the angle do to the counts and to the width of a peak?"""

import sys

import numpy as np

import twin

small = "--small" in sys.argv


def q_resolution(prediction):
    """The full width of a peak at q = 0.15 /Å, as a Gaussian's of the same height and area, over q."""
    scanner, widths = prediction.scanner, []
    sights = len(scanner.model.centers(scanner).sights)
    for sight in range(0, sights, sights // (2 if small else 7)):
        line = scanner.model.response_matrix(scanner, sight).sel(q=0.15, method="nearest")
        widths.append(float(0.94 * line.sum() / line.max() * np.diff(line.detected_q)[0] / line.q))
    return np.mean(widths), np.std(widths, ddof=1) / len(widths) ** 0.5


def scatter_counts(prediction):
    value, error = prediction.counts()
    return value.sel(detector="scatter"), error.sel(detector="scatter")


results = twin.Study(
    "diffraction_imaging",
    "water_cylinder",
    name="Diffraction: aperture and angle",
    figures=[scatter_counts, q_resolution],
    set={
        "length": 5,
        "sources": 2 if small else 4,
        "model.samples": 256 if small else 4096,
        "engine.scatter_points": 1024,
    }
    | {"phantom.diameter": 150, "model.q_range": (0.05, 0.25), "model.q_bins": 200},
    vary={"aperture": [0.2, 0.8] if small else [0.1, 0.2, 0.4, 0.8], "angle_deg": [2.3] if small else [1.8, 2.3, 3.2]},
    equal="tube_load",
).run("diffraction-study")
print(results, results.front("max scatter_counts", "min q_resolution").index, sep="\n")
