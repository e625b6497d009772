"""The double-arc transform of rows of pixels, for a band of radii that share one Fourier period along the travel."""

import numpy as np
from scipy import fft

import twin
from scanners.translational.arcs import Arcs
from scanners.translational.sine_sums import SineSums
from twin.kit import Array, require_memory, thread_count

_MARGIN = 16  # pixels beyond the image's edge, in which its band-limited ringing dies away


class Band:
    """Takes rows (depths, xs) to the integrals (bins, positions) over its own slices of the bins and the positions.

    At each depth the arcs pass at ±(s − b), the inner ones, and at ±(s + b), where s = √(r² − h²). Without `outer` only
    the inner ones are summed. They stay near the detector, so a far shorter period holds them.
    """

    def __init__(self, arcs: Arcs, bins: slice, xs: Array, edges: Array, pixel: float, *, outer: bool) -> None:
        radii, step = arcs.radii[bins, None], arcs.positions[1] - arcs.positions[0]
        remedy = "Use a coarser grid, a shorter travel or fewer energy bins."
        require_memory(300.0 * len(radii) * len(edges), "The double-arc transform", remedy)
        offsets, shifts = _half_chord(radii, edges), _half_chord(radii, arcs.half_spacing)
        self._lengths = radii * np.diff(np.arctan2(np.minimum(edges, radii), offsets))
        if not outer:
            offsets, shifts = shifts - offsets, np.zeros_like(shifts)

        reach = (shifts + offsets).max() + np.abs(xs).max() + _MARGIN * pixel
        within = np.flatnonzero(np.abs(arcs.positions) <= reach + step)
        self.bins, self.positions, stride = bins, slice(within[0], within[-1] + 1), int(np.ceil(step / pixel - 1e-9))
        self._samples, fine = slice(0, len(within) * stride, stride), step / stride
        # The period is long enough that no arc wraps round to one of those positions.
        first = arcs.positions[within[0]]
        self._length = fft.next_fast_len(int((max(reach, -first) - first) / fine) + stride + 1, real=True)
        lowest = 2 * np.pi / (self._length * fine)
        count = min(int(np.pi / pixel / lowest), (self._length - 1) // 2) + 1
        require_memory(60.0 * count * (len(xs) + len(edges) + len(radii)), "The double-arc transform", remedy)
        frequencies = lowest * np.arange(count)

        self._waves = np.exp(-1j * np.outer(xs - first, frequencies)).view(float)
        response = np.sinc(frequencies * pixel / (2 * np.pi)) ** 2 / np.where(frequencies > 0, frequencies, 1)
        self._factor = np.cos(shifts * frequencies) * ((4 if outer else 2) * pixel / fine * response)
        near, far = offsets[:, :-1], offsets[:, 1:]
        weights = np.divide(self._lengths, near - far, out=np.zeros_like(near), where=near != far)
        crossings = weights, lowest * near, lowest * far
        self._to_arcs, self._to_rows = SineSums(*crossings), SineSums(*(each.T for each in crossings))

    def forward(self, rows: Array) -> Array:
        waves, factor = self._tables(rows.dtype)
        rows = (rows @ waves).view(np.result_type(rows, 1j))
        spectra = self._to_arcs(rows)
        spectra[:, 0] = self._lengths @ rows[:, 0].real  # the limit of the sines over ξ
        spectra *= factor
        return fft.irfft(spectra, self._length, workers=thread_count())[:, self._samples]

    def backward(self, data: Array) -> Array:
        waves, factor = self._tables(data.dtype)
        padded = np.zeros((len(data), self._length), data.dtype)
        padded[:, self._samples] = data
        spectra = fft.rfft(padded, workers=thread_count())[:, : factor.shape[1]] * factor
        rows = self._to_rows(spectra)
        rows[:, 0] = spectra[:, 0].real @ self._lengths / 2  # irfft counts all other frequencies twice
        return rows.view(data.dtype) @ waves.T * (2 / self._length)

    def _tables(self, dtype: np.dtype) -> tuple[Array, Array]:
        return self._waves.astype(dtype, copy=False), self._factor.astype(dtype, copy=False)


def bands(arcs: Arcs, xs: Array, depths: Array, pixel: float) -> list[Band]:
    """The arcs that reach the image, split by whether the outer ones ever do. The radii fall, so each is a slice."""
    edges = np.append(depths - pixel / 2, depths[-1] + pixel / 2)
    radii = arcs.radii[arcs.radii > edges[0]]
    if not len(radii):
        raise twin.SettingError(
            "No arc is large enough to reach the grid. Add energy bins nearer to backscatter, or narrow the gap."
        )
    nearest = _half_chord(radii, arcs.half_spacing) + _half_chord(radii, edges[-1])
    wide = int((nearest > arcs.positions[-1] + np.abs(xs).max() + _MARGIN * pixel).sum())
    # The larger band is built first, so that a refusal for lack of memory comes at once.
    runs = (wide, len(radii), True), (0, wide, False)
    return [
        Band(arcs, slice(start, stop), xs, edges, pixel, outer=outer) for start, stop, outer in runs if start < stop
    ]


def _half_chord(radii: Array, depths: Array | float) -> Array:
    """√(r² − depth²), and zero below the circle."""
    return np.sqrt(np.maximum(radii - depths, 0) * (radii + depths))
