"""From the energy that pixels collect to a scenario's grey values."""

from functools import lru_cache

import numpy as np

from twin.base.arrays import Array, ratio
from twin.base.errors import FileError, warn
from twin.formats.ctsimu import data_files
from twin.formats.ctsimu.description import Description
from twin.formats.ctsimu.settings import Readout, Reference

_JOULES_PER_KEV = 1.602176634e-16
_WORKING = -1  # in a bad pixel map


class GreyValues:
    """Each method that takes `random` draws noise with it, and without it gives the means."""

    def __init__(self, description: Description, free_beam: Array) -> None:
        """free_beam: the first frame's signal without samples, in keV."""
        self._description, self._acquisition = description, description.acquisition
        self._curve, self._picture = lru_cache(8)(data_files.read_curve), lru_cache(8)(data_files.read_picture)
        self._free_beam, self._peak, self._first = free_beam, np.array(free_beam.max(), float), description.readout(0)
        if not self._peak:
            raise FileError("source.current is 0 in the first frame, to whose free beam the grey values refer.")

    def projection(self, frame: int, signal: Array, random: np.random.Generator | None) -> Array:
        return self._read(signal, self._description.readout(frame), self._acquisition.averaged, random)

    def flat_field(self, random: np.random.Generator | None) -> Array:
        return self._reference(self._free_beam, self._acquisition.flat, random)

    def correction(self, random: np.random.Generator | None) -> tuple[Array | float, Array | float]:
        """What to take from a projection, and then to multiply it by. The free beam keeps its brightest mean value."""
        dark, flat = self._acquisition.dark, self._acquisition.flat
        offset = self._reference(0 * self._free_beam, dark, random) if dark.corrects else 0.0
        if not flat.corrects:
            return offset, 1.0
        level = self._mean(self._peak, self._first) - dark.corrects * self._mean(0 * self._peak, self._first)
        span = np.maximum(self.flat_field(random) - offset, 0)
        return offset, ratio(np.full(span.shape, level), span)

    def _reference(self, signal: Array, reference: Reference, random: np.random.Generator | None) -> Array:
        return self._read(signal, self._first, reference.frames, None if reference.ideal else random)

    def _read(self, signal: Array, readout: Readout, averaged: int, random: np.random.Generator | None) -> Array:
        grey = self._mean(signal, readout)
        if random is not None and (readout.snr or readout.snr_curve):
            grey = grey + self._deviation(grey, readout) / np.sqrt(averaged) * random.standard_normal(grey.shape)
        if readout.bit_depth:
            grey = np.clip(grey if random is None else grey.round(), 0, 2.0**readout.bit_depth - 1)
        if readout.bad_pixels:
            stuck = self._picture(readout.bad_pixels)
            if stuck.shape != (1, *grey.shape) or stuck.dtype.kind == "u":
                raise FileError(
                    f"detector.bad_pixel_map must have {grey.shape[0]} rows and {grey.shape[1]} columns of a signed "
                    f"type, with {_WORKING} for a working pixel. It has {stuck.shape[1:]} of {stuck.dtype.name}."
                )
            grey = np.where(stuck[0] == _WORKING, grey, stuck[0])
        return _binned(grey, *self._acquisition.binning)

    def _mean(self, signal: Array, readout: Readout) -> Array:
        joules = signal.astype(float) * _JOULES_PER_KEV
        if readout.characteristic:
            energies, values = self._curve(readout.characteristic)
            if joules.max() > energies[-1] or joules.min() < energies[0]:
                warn(f"Pixels collect energies beyond {str(readout.characteristic)!r}, and get its nearest grey value.")
            return np.interp(joules, energies, values)
        if readout.linear:
            return readout.linear[0] * joules + readout.linear[1]
        if readout.imax is None:
            raise FileError("detector.gray_value needs an imax, a factor and an offset, or a characteristics file.")
        return readout.imin + (readout.imax - readout.imin) * (signal / self._peak)

    def _deviation(self, grey: Array, readout: Readout) -> Array:
        if readout.snr_curve:
            levels, snr = self._curve(readout.snr_curve)
            return ratio(grey, np.interp(grey, levels, snr))
        # As for photons, the variance goes with the signal.
        dark, bright = (self._mean(share * self._peak, readout) for share in (0, 1))
        return bright / (readout.snr or np.inf) * np.sqrt(np.maximum(grey - dark, 0) / max(bright - dark, 1e-300))


def _binned(picture: Array, across: int, down: int) -> Array:
    """The mean of each whole bin."""
    rows, columns = picture.shape[0] // down, picture.shape[1] // across
    return picture[: rows * down, : columns * across].reshape(rows, down, columns, across).mean(axis=(1, 3))
