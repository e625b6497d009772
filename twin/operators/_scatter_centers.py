"""The kernels that trace scatter centres and lay them on a grid."""

import math

import numpy as np

from twin.base.arrays import Array
from twin.base.kernels import kernel
from twin.base.sequences import FOUR_STEPS
from twin.hardware.detectors import _solid_angle
from twin.hardware.detectors._acceptance import accepted
from twin.hardware.detectors.layouts import PixelFaces
from twin.scene._solids import point_under


@kernel
def seen_points(
    places: Array, headings: Array, pixels: PixelFaces, pixel: int, axes: Array, plates: Array, wall: float
) -> Array:
    """Rows for the points that a pixel sees: index, accepted solid angle, and sin(θ/2) to a spot and to its middle."""
    center, across, upward = pixels.centers[pixel], pixels.across[pixel], pixels.upward[pixel]
    face, found, count = np.cross(across, upward), np.empty((len(places), 4)), 0
    for point in range(len(places)):
        a, b = point * FOUR_STEPS[0], point * FOUR_STEPS[1]
        a, b = a - int(a) - 0.5, b - int(b) - 0.5
        u, v, w = center[0] - places[point, 0], center[1] - places[point, 1], center[2] - places[point, 2]
        x, y = u + a * across[0] + b * upward[0], v + a * across[1] + b * upward[1]
        z = w + a * across[2] + b * upward[2]
        facing, distance = -(x * face[0] + y * face[1] + z * face[2]), math.sqrt(x * x + y * y + z * z)
        share = accepted(axes, pixel, plates, -x / distance, -y / distance, -z / distance, wall)
        if facing > 0.0 and share > 1e-4:
            i, j, k = headings[point, 0], headings[point, 1], headings[point, 2]
            found[count, 0], found[count, 1] = point, share * _solid_angle.bounded(facing, distance)
            found[count, 2] = math.sqrt(max(0.5 - 0.5 * (x * i + y * j + z * k) / distance, 1e-14))
            middle = (u * i + v * j + w * k) / math.sqrt(u * u + v * v + w * w)
            found[count, 3] = math.sqrt(max(0.5 - 0.5 * middle, 1e-14))
            count += 1
    return found[:count]


@kernel
def spread_on_grid(points: Array, first: Array, to_voxels: Array, counts: Array, tally: Array) -> tuple[Array, ...]:
    """Rows of H for each pose and each run of points: their lengths, voxels and shares. `tally` is left as zeros."""
    parts = len(first) - 1
    lengths, filled = np.zeros(len(to_voxels) * parts, np.int64), 0
    voxels = np.empty(len(to_voxels) * len(points), np.int32)
    shares = np.empty(len(voxels), np.float32)
    for pose in range(len(to_voxels)):
        for part in range(parts):
            start = filled
            for point in range(first[part], first[part + 1]):
                x, y, z = point_under(to_voxels, pose, (points[point, 0], points[point, 1], points[point, 2]))
                if 0.0 <= x < counts[0] and 0.0 <= y < counts[1] and 0.0 <= z < counts[2]:
                    voxel = (int(z) * counts[1] + int(y)) * counts[0] + int(x)
                    if tally[voxel] == 0:
                        voxels[filled] = voxel
                        filled += 1
                    tally[voxel] += 1
            for entry in range(start, filled):
                shares[entry] = tally[voxels[entry]] / (first[part + 1] - first[part])
                tally[voxels[entry]] = 0
            lengths[pose * parts + part] = filled - start
    return lengths, voxels[:filled].copy(), shares[:filled].copy()
