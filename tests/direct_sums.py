"""The papers' sums written out plainly, as references for the fast operators and for the benchmarks."""

import math

import numba
import numpy as np

from twin.base.kernels import in_parallel
from twin.operators.scatter_spectra import TYPICAL
from twin.physics.attenuation_basis import TWO_EFFECTS


@numba.njit(nogil=True, cache=True, fastmath=True)
def _path(images, x, y, to_x, to_y):
    """Both images' integrals from the centre of pixel (x, y) towards a point, in pixels, interpolating in each row."""
    steep = abs(to_y - y) >= abs(to_x - x)
    run = abs(to_y - y) if steep else abs(to_x - x)
    dx, dy = (to_x - x) / run, (to_y - y) / run
    p, c = images[y + 1, x + 1, 0] / 2, images[y + 1, x + 1, 1] / 2
    for step in range(1, int(run) + 1):
        u, v = x + 1 + step * dx + 1e-9, y + 1 + step * dy + 1e-9
        if not (0 < u < images.shape[1] - 1 and 0 < v < images.shape[0] - 1):
            break
        i, j = int(u), int(v)
        share, i2, j2 = (u - i, i + 1, j) if steep else (v - j, i, j + 1)
        p += images[j, i, 0] * (1 - share) + images[j2, i2, 0] * share
        c += images[j, i, 1] * (1 - share) + images[j2, i2, 1] * share
    return p * math.hypot(dx, dy), c * math.hypot(dx, dy)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _equation_6(
    start, stop, images, electrons, pixel, source, cells, lengths, centers, faces, energies, photons, tables, out
):
    bound, functions, response = tables  # in steps of 0.005/Å, and of 0.05 keV
    nx = images.shape[1] - 2
    for detector in range(start, stop):
        for cell, length in zip(cells, lengths):  # noqa: B905
            x, y = cell % nx, cell // nx
            into_p, into_c = _path(images, x, y, source[0], source[1])
            out_p, out_c = _path(images, x, y, centers[detector, 0], centers[detector, 1])
            ax, ay, bx, by = x - source[0], y - source[1], centers[detector, 0] - x, centers[detector, 1] - y
            distance = math.hypot(bx, by)
            cosine = (ax * bx + ay * by) / (math.hypot(ax, ay) * distance)
            weight = (
                length * electrons[cell] * -(bx * faces[detector, 0] + by * faces[detector, 1]) / distance**3 / pixel**2
            )
            for energy, count in zip(energies, photons):  # noqa: B905
                ratio = 1 / (1 + energy / 510.999 * (1 - cosine))
                before, after = int(energy * 20 + 0.5), int(energy * ratio * 20 + 0.5)
                scatter = ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / 2
                scatter *= bound[int(energy / 12.3984 * math.sqrt(abs(1 - cosine) / 2) * 200 + 0.5)]
                depth = (
                    into_p * functions[before, 0]
                    + into_c * functions[before, 1]
                    + out_p * functions[after, 0]
                    + out_c * functions[after, 1]
                )
                arriving = weight * count * scatter * math.exp(-depth * pixel)
                for channel in range(response.shape[1]):
                    out[detector, channel] += arriving * response[after, channel]


def compton_sum(model, images, exposures):
    """Desmal et al.'s equations 6 and 10 for a still 2-D scanner: every beam, cell, pixel and energy, and every path.

    It takes the cells' shares of each beam from the model. Returns a function that does the work, by detector.
    """
    rig, grid = model.rig, model.grid
    pixel, nodes = grid.spacing_xyz[0], np.maximum(np.arange(3300) / 20, 1)
    padded = np.pad(images.reshape(*grid.shape, 2), ((1, 1), (1, 1), (0, 0)))
    electrons = images @ TWO_EFFECTS.electrons_per_coefficient / TYPICAL.electron_density
    bound = TYPICAL.incoherent_profile(np.arange(3000) / 200)
    responses = {each.name: each.response.matrix(nodes) @ model.channels[each.name] for each in rig.detectors}

    def work():
        found = {}
        for detector in rig.detectors:
            pixels, response = detector.layout.pixels, responses[detector.name]
            tables = bound, np.ascontiguousarray(TWO_EFFECTS.functions(nodes).T), response
            found[detector.name] = out = np.zeros((len(exposures), detector.layout.count, response.shape[1]))
            for counts, exposure in zip(out, exposures, strict=True):
                source, lit = rig.sources[rig.exposures.source[exposure]], model.light.fluence[[exposure]]
                places = [(np.array(points) - grid.first_xyz) / pixel for points in (source.position, pixels.centers)]
                faces, spectrum = (
                    np.cross(pixels.across, pixels.upward),
                    (source.spectrum.energies, source.spectrum.weights),
                )
                in_parallel(
                    _equation_6,
                    len(counts),
                    padded,
                    electrons,
                    pixel,
                    places[0],
                    lit.indices,
                    lit.data,
                    places[1],
                    faces,
                    *spectrum,
                    tables,
                    counts,
                )
        return found

    return work


@numba.njit(nogil=True, cache=True, fastmath=True)
def _equation_4_1(start, stop, image, first_x, first_depth, positions, radii, half_spacing, out):
    rows, columns = image.shape
    for arc in range(start, stop):
        radius = radii[arc]
        if radius <= first_depth:
            continue
        shift = math.sqrt(radius**2 - half_spacing**2)
        low, high = math.asin(first_depth / radius), math.asin(min((first_depth + rows - 1) / radius, 1.0))
        count = int((high - low) * radius) + 1
        for sample in range(count):
            angle = low + (sample + 0.5) * (high - low) / count
            depth, offset = radius * math.sin(angle) - first_depth, radius * math.cos(angle)
            j = min(int(depth), rows - 2)
            for position in range(len(positions)):
                for x in (shift + offset, shift - offset, -shift + offset, -shift - offset):
                    u = positions[position] + x - first_x
                    if 0 <= u < columns - 1:
                        i = int(u)
                        near = image[j, i] + (u - i) * (image[j, i + 1] - image[j, i])
                        far = image[j + 1, i] + (u - i) * (image[j + 1, i + 1] - image[j + 1, i])
                        out[arc, position] += (near + (depth - j) * (far - near)) * radius * (high - low) / count


def arc_sum(operator, image):
    """Tarpau et al.'s equation 4.1 for the preset's geometry: one-pixel steps along each arc, in the image's rows."""
    arcs, grid = operator.arcs, operator.grid
    top = arcs.passes[0, 1, 3] - grid.axis("y")[-1]
    out = np.zeros((len(arcs.radii), len(arcs.positions)))
    padded = np.pad(image[::-1], 1)
    in_parallel(
        _equation_4_1,
        len(out),
        padded,
        grid.axis("x")[0] - 1,
        top - 1,
        arcs.positions,
        arcs.radii,
        arcs.half_spacing,
        out,
    )
    return out.T.ravel()
