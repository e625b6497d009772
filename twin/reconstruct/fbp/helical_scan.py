"""The images of a helical scan, and what they lack."""

import numpy as np

from twin.base import simd
from twin.base.arrays import Array
from twin.base.kernels import in_parallel, map_threads
from twin.base.limits import require_memory
from twin.models.problem import FAINT, GENERAL_METHODS, Problem
from twin.reconstruct.fbp import _backproject, _helix
from twin.reconstruct.fbp.helix import Helix
from twin.reconstruct.fbp.orbit import NotAnOrbit, Orbit
from twin.reconstruct.fbp.planes import plane_heights
from twin.reconstruct.fbp.ramp import Ramp
from twin.reconstruct.fbp.reading import mended, read_views, views_at_a_time
from twin.reconstruct.fbp.rebinning import Rebinning
from twin.reconstruct.fbp.weights import MISSES_AXIS, complaints_of_gap, complaints_of_width

_OFFSET = "The object reaches past the offset detector's short side, where a ray is measured only once in a turn."


def helical_images(problem: Problem, path: Orbit, ramp: Ramp) -> tuple[Array, list[str]]:
    """As (z, y, x, maps)."""
    grid, helix = problem.grid, Helix(path)
    zs, planes = plane_heights(grid, path.row_height * path.scale)
    radii = np.hypot(grid.axis("x"), grid.axis("y")[:, None])
    spans = helix.spans(min(radii.max(), helix.field))
    wanted = np.flatnonzero((spans[1] >= zs[0]) & (spans[0] <= zs[-1]))
    if not len(wanted):
        raise NotAnOrbit(f"The grid lies outside the helix. {_extent(helix)} Set the grid's center.")
    places = helix.places(wanted[[0, -1]])
    stretch = slice(int(places.min()), int(places.max()) + 2)
    used = helix.winding.order[stretch]
    borrows = _passes_short_side(problem, helix, used)
    if borrows and len(helix.angles) < 2 * helix.half_turn:
        raise NotAnOrbit(f"FBP needs a helix of a whole turn and a fan here. {_OFFSET} The methods {GENERAL_METHODS}")

    rebinning = Rebinning(helix, ramp, len(problem.maps), views_at_a_time(problem, path), borrows)
    sums, whole, profiles = _summed(problem, helix, rebinning, helix.tables(zs[0], spans, borrows), wanted, zs)
    del rebinning  # its views make room for the image
    whole = np.moveaxis(whole.reshape(*radii.shape, -1, planes).min(axis=3), 2, 0)
    complaints = _complaints_of_coverage(helix, borrows, spans, whole, radii, zs.reshape(-1, planes))
    out = np.zeros((*whole.shape, len(problem.maps)), np.float32)
    in_parallel(_backproject.turned, len(radii), sums, np.arange(len(zs)) // planes, out)
    out *= whole[..., None]
    out /= planes

    if helix.native[0] * helix.native[-1] >= 0:
        complaints.append(MISSES_AXIS)
    complaints += complaints_of_gap(np.diff(helix.winding.turned[stretch]).max(initial=0), helix.winding.step)
    turns = np.array_split(profiles[used], max(len(used) // (2 * helix.half_turn), 1))
    return out, complaints + complaints_of_width(*(each.mean(axis=0) for each in turns))


def _summed(
    problem: Problem, helix: Helix, rebinning: Rebinning, tables: _helix.Tables, wanted: Array, zs: Array
) -> tuple[Array, Array, Array]:
    """The sums (maps, y, x, z) of the `wanted` parallel views, and whether each has had every direction.

    Also each column's mean in each of the scan's views.
    """
    xs, ys, maps = problem.grid.axis("x"), problem.grid.axis("y"), len(problem.maps)
    width, block = simd.native_width(np.dtype(np.float32)), views_at_a_time(problem, helix.path)
    heights = np.pad(zs - zs[0], (0, -len(zs) % len(width)), "edge").astype(np.float32)
    shape = len(ys), len(xs), len(heights)
    require_memory(4.0 * (maps + 1) * np.prod(shape), f"FBP of a helix on {shape[::-1]} points", "Use a smaller grid.")
    sums, directions = np.zeros((maps, *shape), np.float32), np.zeros(shape, np.float32)
    profiles, done = [], 0
    # With few rows, the room that follows each column is most of a filtered view.
    size = max(block * len(helix.path.rise) // (len(helix.path.rise) + _backproject.ROOM), 1)
    for first, data in read_views(problem, helix.path, lambda first, *block: (first, mended(helix.path, *block))):
        profiles.append(data[..., problem.leading].mean(axis=1))
        ready = int(np.searchsorted(wanted, rebinning.hold(first, data)))
        for at in range(done, ready, size):
            views = wanted[at : min(at + size, ready)]
            filtered = np.concatenate(list(map_threads(rebinning.filtered, np.array_split(views, 4))), axis=1)
            arguments = tables, views, filtered, xs, ys, heights, sums, directions, width
            in_parallel(_helix.columns, len(ys), *arguments, grain=_backproject.TILE)
        done = ready
    problem.check_blocks()
    return sums, directions[..., : len(zs)] > helix.half_turn - 0.5, np.concatenate(profiles)


def _passes_short_side(problem: Problem, helix: Helix, used: Array) -> bool:
    """Whether the object's shadow, in the `used` views, reaches past what an offset detector sees on both sides."""
    outer = np.abs(helix.native) >= min(-helix.native[0], helix.native[-1])
    if abs(helix.native[0] + helix.native[-1]) < 1.5 * helix.step:
        return False

    def extremes(_: int, data: Array, mask: Array) -> Array:
        depths = mended(helix.path, data[..., problem.leading, None], mask)[..., 0]
        rim = depths[..., outer]
        return np.column_stack([each.max(axis=(1, 2)) for each in (depths, rim, -rim)])

    deepest, shadow, noise = np.concatenate(list(read_views(problem, helix.path, extremes)))[used].max(axis=0)
    return bool(shadow > FAINT * min(deepest, 1) + 1.5 * max(noise, 0))


def _extent(helix: Helix) -> str:
    return f"Its source travels from z = {helix.levels.min():.4g} to {helix.levels.max():.4g} mm."


def _complaints_of_coverage(
    helix: Helix, borrows: bool, spans: Array, whole: Array, radii: Array, zs: Array
) -> list[str]:
    """whole: (z, y, x), the voxels that have every direction. zs: (z, planes). If there are none, it is an error."""
    lacking = ~whole & (radii <= helix.field)
    if not lacking.any():
        return []
    # Past these heights, a longer scan would have added views.
    below, above = sorted([spans[:, 0], spans[:, -1]], key=np.sum)
    inner = (zs[:, 0] > below[1]) & (zs[:, -1] < above[0])
    reasons = []
    if lacking[inner].any() or helix.pitch > 2:
        radius = radii[lacking[inner].any(axis=0)].min(initial=helix.field) if inner.any() else 0
        where = f" more than {radius:.0f} mm from the axis" if radius > radii.min() + 1 else ""
        reasons.append(f"Its pitch of {helix.pitch:.3g} is too high{where}.")
    if borrows:
        reasons.append(_OFFSET)
    if (short := lacking[~inner].any(axis=(1, 2))).any():
        reasons.append(f"{short.sum()} of the {len(zs)} slices are near or past its ends. {_extent(helix)}")
    advice = f"{' '.join(reasons)} The methods {GENERAL_METHODS}"
    if not whole.any():
        raise NotAnOrbit(f"FBP needs every direction, and the helix gives that to no voxel of the grid. {advice}")
    return [
        f"The helix does not see {lacking.sum():,} voxels from every direction, and they are left at zero. {advice}"
    ]
