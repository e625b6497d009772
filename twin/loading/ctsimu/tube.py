"""A scenario's source."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from twin.base.arrays import Array, unit
from twin.base.errors import FileError, warn
from twin.formats.ctsimu.data_files import read_curve, read_picture
from twin.formats.ctsimu.settings import Emission, Optics, Spot
from twin.hardware.sources.collimators import Collimator, ParallelBeam, RectangularBeam
from twin.hardware.sources.source import Source
from twin.loading.ctsimu.substances import elements_of, filters_of
from twin.physics.constants import LOWEST_ENERGY
from twin.physics.materials import transmitted
from twin.physics.spectra import LineSpectrum, Spectrum, TubeSpectrum

LINE_OUTPUT = 1e12  # photons per mAs and sr of a monochromatic source, for which the format gives no figure
_WIDEST_TANGENT = np.tan(np.radians(84.9))
_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_WHOLE_GAUSSIAN = 9.0  # deviations across a rectangle that cuts off nothing to speak of
_SPOT_CELLS = 129


def source_of(optics: Optics, pose: Array, detector: Array, mas: float, efficiency: Path | None = None) -> Source:
    """Its beam just covers the detector. A detector's `efficiency` may be folded into its spectrum."""
    spectrum, output = _spectrum(optics.emission, efficiency)
    half = np.multiply(optics.panel.pitch, optics.panel.shape[::-1]) / 2
    corners = detector[:, 3] + (half * [(1, 1), (1, -1), (-1, 1), (-1, -1)]) @ detector[:, :2].T - pose[:, 3]
    axes = _facing(pose, corners.mean(axis=0))
    if optics.parallel:
        if any(optics.spot.sigma) or optics.spot.picture:
            warn("source.spot is not modelled in a parallel beam, which lights the detector evenly.")
        spot, (collimator, solid_angle) = {}, _parallel_beam(corners @ axes.T)
    else:
        spot = _spot_settings(optics.spot, mirrored=axes[2] @ pose[:, 2] < 0)
        margin = 3 * np.max(spot.get("focal_spot", 0)) + 1e-3 * min(optics.panel.pitch)
        if _tangents(corners @ axes.T, margin).max() > _WIDEST_TANGENT:
            if spot:
                warn("geometry.source.vector_w does not face the detector, so the spot is laid parallel to that.")
            axes = _facing(detector, corners.mean(axis=0))
        collimator = _cone_beam(_tangents(corners @ axes.T, margin))
        solid_angle = collimator.size
    by_charge = isinstance(spectrum, TubeSpectrum)
    return Source(
        spectrum=spectrum,
        position=tuple(pose[:, 3]),
        direction=axes[2],
        up=axes[1],
        collimator=collimator,
        mas=mas if by_charge else None,
        photons=None if by_charge else output * mas * solid_angle,
        flat_filters=False,  # the format's spectrum is the same in every direction
        **spot,
    )


def _facing(pose: Array, towards: Array) -> Array:
    """Rows right, up and forward. Pictures run down along v, and w may point either way."""
    forward, up = pose[:, 2] * (1 if pose[:, 2] @ towards >= 0 else -1), -pose[:, 1]
    return unit(np.array([np.cross(forward, up), up, forward]))


def _tangents(corners: Array, margin: float) -> Array:
    return ((np.abs(corners[:, :2]) + margin) / np.maximum(corners[:, 2:], 1e-12)).max(axis=0)


def _cone_beam(tangents: Array) -> Collimator:
    if tangents.max() > _WIDEST_TANGENT:
        raise FileError("The source sees the detector at more than 85° from its normal. Check both centres' units.")
    width, height = 2 * np.degrees(np.arctan(tangents))
    return RectangularBeam(width_deg=width, height_deg=height)


def _parallel_beam(corners: Array) -> tuple[Collimator, float]:
    """It has the fluence that the tube would give at the detector's distance."""
    if corners[:, 2].min() <= 0:
        raise FileError("The parallel beam, along geometry.source.vector_w, does not reach the whole detector.")
    (width, height), distance = 2.002 * np.abs(corners[:, :2]).max(axis=0), corners[:, 2].mean()
    return ParallelBeam(width=width, height=height, distance=distance), width * height / distance**2


@lru_cache(maxsize=16)
def _tube(emission: Emission) -> Spectrum:
    anodes = list(elements_of(emission.target)) if emission.target else ["W"]
    if len(anodes) > 1:
        raise FileError("source.target is of several elements, and only a pure one is modelled. Give a spectrum file.")
    settings: dict[str, Any] = {"anode": anodes[0], "transmission_target": emission.foil}
    if emission.target is None:
        warn("source.target.material_id is not given, so the spectrum is that of tungsten.")
    if emission.foil is None:
        if emission.emission_deg is None:
            warn("source.target.angle.emission is not given, so the spectrum is that at 45°.")
        settings["anode_angle_deg"] = 45.0 if emission.emission_deg is None else emission.emission_deg
    usual = 90 - settings.get("anode_angle_deg", 0)
    if emission.incidence_deg is not None and abs(emission.incidence_deg - usual) > 1:
        warn(f"source.target.angle.incidence is not modelled. The spectrum is that for {usual:g}°.")
    return Spectrum.tube(emission.voltage or 0, filters=filters_of(emission.window + emission.filters), **settings)


def _spectrum(emission: Emission, efficiency: Path | None) -> tuple[Spectrum, float]:
    """With its photons per mAs and sr."""
    if emission.file:  # which is behind the window already
        energies, photons = read_curve(emission.file)
        kept, filters = energies >= LOWEST_ENERGY, filters_of(emission.filters)
        if photons[~kept].sum() > 1e-3 * photons.sum():
            raise FileError(f"{str(emission.file)!r} has photons below {LOWEST_ENERGY:g} keV. Give energies in keV.")
        kept &= photons > 0
        spectrum = Spectrum.table(energies[kept], photons[kept], filters=filters)
        output = float(photons[kept] @ transmitted(filters, energies[kept]))
    elif emission.monochromatic:
        spectrum = LineSpectrum(energy=emission.voltage or 0, filters=filters_of(emission.window + emission.filters))
        output = LINE_OUTPUT * float(transmitted(spectrum.filters, spectrum.energies)[0])
    else:
        spectrum = _tube(emission)
        output = spectrum.photons_per_mas or 0.0
    if efficiency is None:
        return spectrum, output
    energies, shares = read_curve(efficiency)
    if shares.max() > 1:
        raise FileError(f"{str(efficiency)!r} has an efficiency of {shares.max():g}. Give the share that is absorbed.")
    if spectrum.weights @ ((spectrum.energies < energies[0]) | (spectrum.energies > energies[-1])) > 1e-3:
        warn(f"The spectrum reaches beyond {str(efficiency)!r}, whose nearest value is used there.")
    absorbed = spectrum.weights * np.interp(spectrum.energies, energies, shares)
    return Spectrum.table(spectrum.energies, absorbed), output * float(absorbed.sum())


def _spot_settings(spot: Spot, *, mirrored: bool) -> dict[str, Any]:
    size, sigma = np.array(spot.size[:2]), np.array(spot.sigma[:2])
    if spot.size[2] or spot.sigma[2]:
        warn("The depth w of source.spot is not modelled. The spot is flat.")
    if spot.picture:
        picture = read_picture(spot.picture).sum(axis=0, dtype=float)
        return {"focal_spot": tuple(size), "spot_shape": picture[::-1, :: -1 if mirrored else 1]}
    if not sigma.any():
        return {"focal_spot": tuple(size)} if size.any() else {}
    if ((size == 0) | ((sigma > 0) & (size >= _WHOLE_GAUSSIAN * sigma))).all():
        return {"focal_spot": tuple(_FWHM_PER_SIGMA * sigma), "spot_shape": "gaussian"}
    # The rectangle cuts the Gaussian off. Along an axis without a deviation it is filled evenly.
    whole = np.where(sigma > 0, _WHOLE_GAUSSIAN * sigma, np.inf)
    size = np.maximum(np.where((size == 0) & (sigma > 0), whole, np.minimum(size, whole)), 1e-9)
    edges = np.linspace(-0.5, 0.5, _SPOT_CELLS + 1)
    across, upward = (
        np.diff(ndtr(edges * wide / each) if each else edges) for wide, each in zip(size, sigma, strict=True)
    )
    return {"focal_spot": tuple(size), "spot_shape": np.outer(upward, across)}
