"""Spectra. Each keeps its recipe, so that a study can change the voltage or a filter by its path."""

import re
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import Any, Literal

import numpy as np
import xraylib
from numpy.typing import ArrayLike

from twin.base.arrays import Array, ragged_range, real_array
from twin.base.component import Component, FrozenMapping, convert, setting
from twin.base.errors import SettingError, unknown, warn
from twin.base.given import Numeric
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.formats import spectra
from twin.formats.tables import Decimal
from twin.physics import _tube, kerma
from twin.physics.constants import HIGHEST_ENERGY, LOWEST_ENERGY
from twin.physics.materials import Material, transmitted, without_synonyms

_WIDEST_BIN = 1.0  # keV; a wider one is split
_WEAKEST_LINE = 2e-4  # of a tube's photons; a weaker line joins its bin
_OTHER_ANODES_KVP = 50  # where SpekPy's data end
_NEGLIGIBLE = 1e-12  # the share of photons that may be dropped from the soft end, to save time


@public("air_kerma energies half_value_layer histogram isotope line mean_energy plot read table tube weights")
class Spectrum(Component, Summarised):
    """Photon energies and their shares. Build one with `tube`, `line`, `isotope`, `table`, `histogram` or `read`.

    Examples:
        >>> import twin
        >>> twin.Spectrum.table([40, 80], photons=[3, 1]).mean_energy  # keV
        50.0
        >>> bare, filtered = (twin.Spectrum.tube(120, filters={"Al": mm}) for mm in (3, 10))
        >>> filtered.mean_energy > bare.mean_energy
        True
    """

    filters: Mapping[str, float] = setting(default=FrozenMapping(), doc="Flat filters by material.", unit="mm", least=0)

    @staticmethod
    def tube(
        kvp: float,
        *,
        filters: Mapping[str, float] | None = None,
        anode: Literal["W", "Mo", "Rh", "Ag", "Au", "Cu", "Cr"] = "W",
        anode_angle_deg: float = 12.0,
        bin_width: float = 1.0,
        transmission_target: float | None = None,
    ) -> "Spectrum":
        """An X-ray tube. `filters` maps materials to thicknesses in mm, and should include the tube's window.

        transmission_target: the thickness in mm of a foil that the beam leaves through, in place of a thick anode.
        """
        return TubeSpectrum(
            kvp=kvp,
            filters=filters or {},
            anode=anode,
            anode_angle_deg=anode_angle_deg,
            bin_width=bin_width,
            transmission_target=transmission_target,
        )

    @staticmethod
    def line(energy: float) -> "Spectrum":
        """One energy, in keV."""
        return LineSpectrum(energy=energy)

    @staticmethod
    def isotope(name: str, *, filters: Mapping[str, float] | None = None) -> "Spectrum":
        """The gamma and X-ray lines of a nuclide such as "Am-241". Use `filters` for its capsule."""
        return IsotopeSpectrum(nuclide=name, filters=filters or {})

    @staticmethod
    def table(energies: ArrayLike, photons: ArrayLike, *, filters: Mapping[str, float] | None = None) -> "Spectrum":
        """Lines or bin centres in keV, with the relative number of photons in each (not a density)."""
        return TableSpectrum(lines=np.asarray(energies), photons=np.asarray(photons), filters=filters or {})

    @staticmethod
    def histogram(
        edges: ArrayLike,
        photons: ArrayLike,
        *,
        values: Literal["counts", "density"] = "counts",
        filters: Mapping[str, float] | None = None,
    ) -> "Spectrum":
        """Bins between edges in keV, holding photons as "counts" or as a "density" per keV. Each is level inside."""
        edges, photons = real_array(edges, "edges").astype(float), real_array(photons, "photons")
        if edges.ndim != 1 or photons.shape != (len(edges) - 1,) or not ((widths := np.diff(edges)) > 0).all():
            raise SettingError(
                f"A histogram needs rising edges, one more than values; not {edges.shape}, {photons.shape}."
            )
        if edges[-1] > 2 * HIGHEST_ENERGY:
            raise SettingError(f"Cross sections end at {HIGHEST_ENERGY:g} keV, not {edges[-1]:g}. Give edges in keV.")
        counts = photons * widths if convert(values, spectra.Values) == "density" else photons
        parts = np.ceil(widths / _WIDEST_BIN - 1e-3).clip(1).astype(int)
        which = np.repeat(np.arange(len(parts)), parts)
        lines = edges[which] + (ragged_range(0 * parts, parts) + 0.5) * (widths / parts)[which]
        return _within_range(lines, (counts / parts)[which], filters)

    @staticmethod
    def read(
        path: str | PathLike[str],
        *,
        unit: spectra.Unit | None = None,
        values: spectra.Meaning | None = None,
        at: spectra.Place | None = None,
        column: int | str | None = None,
        decimal: Decimal | None = None,
        calibration: tuple[float, float] | None = None,
        filters: Mapping[str, float] | None = None,
    ) -> "Spectrum":
        """From SpekCalc, SpekPy, MC-GPU, XCIST, Spektr, EGSnrc, GATE, Amptek, hpMCA or plain columns.

        unit: of the energies. values: "counts" in each bin, a "density" per unit of energy, photons
        "per_bandwidth" (such as 0.1%), or "power" per unit of energy.
        at: where in its bin an energy lies: "center", "lower_edge" or "upper_edge".
        column: of the values, by name or from 0; or a macro's source. decimal: "." or ",".
        calibration: for an analyser's file, the keV at channel 0 and the keV per channel.
        """
        unit, values, at = convert(
            (unit, values, at), tuple[spectra.Unit | None, spectra.Meaning | None, spectra.Place | None]
        )
        found = spectra.read(path, unit, values, at, column, decimal, convert(calibration, tuple[float, float] | None))
        energies, photons = found.energies, found.values
        try:
            if len(energies) > len(photons):
                held: spectra.Values = "density" if found.meaning == "density" else "counts"
                return Spectrum.histogram(energies, photons, values=held, filters=filters)
            if found.meaning == "density" and len(energies) > 1:
                photons = photons * np.gradient(energies)
            return _within_range(energies, photons, filters)
        except SettingError as error:
            raise SettingError(f"In {str(path)!r}: {error} The option unit= states the file's own.") from None

    @classmethod
    def _from_shorthand(cls, value: object) -> Component:
        return cls.read(value) if isinstance(value, str | PathLike) else super()._from_shorthand(value)

    @abstractmethod
    def _unfiltered(self) -> tuple[Array, Array]:
        """Energies and photons, before the filters."""

    def _behind_filters(self) -> tuple[Array, Array]:
        energies, photons = self._unfiltered()
        kept = (energies >= LOWEST_ENERGY) & (energies <= HIGHEST_ENERGY) & (photons > 0)
        energies = energies[kept].astype(float)
        return energies, photons[kept] * transmitted(self.filters, energies)

    @cached_property
    def _filtered(self) -> tuple[Array, Array]:
        energies, photons = self._behind_filters()
        order = np.argsort(energies)
        energies, photons = energies[order], photons[order]
        if not photons.sum() > 0:
            self._refuse(f"no photon leaves it. Check its filters, {dict(self.filters)}, which are in mm.")
        kept = np.cumsum(photons) > _NEGLIGIBLE * photons.sum()
        return energies[kept], photons[kept]

    def _implied(self, changed: list[list[str]], replaced: Mapping[str, Any]) -> dict[str, Any]:
        return without_synonyms(changed, replaced)

    def _check(self) -> None:
        transmitted(self.filters, np.array([60.0]))  # names an unknown filter at once

    @property
    def energies(self) -> Array:
        """Rising energies, in keV."""
        return self._filtered[0].copy()

    @property
    def weights(self) -> Array:
        """The share of the photons at each energy, after the filters."""
        return self._filtered[1] / self._filtered[1].sum()

    @property
    def mean_energy(self) -> float:
        """The mean energy of a photon, in keV."""
        return float(self.energies @ self.weights)

    def half_value_layer(self, material: Material | str = "Al") -> float:
        """The thickness in mm of a material that halves the air kerma of a narrow beam.

        >>> import twin
        >>> round(twin.Spectrum.line(100).half_value_layer("Al"), 1)
        15.1
        """
        if (absorber := convert(material, Material)).density == 0:
            raise SettingError(f"{absorber.name!r} stops no photon, so it has no half-value layer. Choose, say, 'Al'.")
        shares = self.weights * kerma.air_kerma_per_fluence(self.energies)
        return kerma.halving_thickness(shares, absorber.attenuation(self.energies))

    def air_kerma(
        self, *, mas: float | None = None, distance: float | None = None, fluence: float | None = None
    ) -> float:
        """The air kerma in Gy on the beam's axis, after the filters and without scatter. Give `mas` or `fluence`.

        mas: a tube's charge. distance: from its focal spot in mm, by default 1000. The way there absorbs nothing.
        fluence: photons per mm², for any spectrum.

        >>> import twin
        >>> f"{twin.Spectrum.line(60).air_kerma(fluence=1e6):.1e}"
        '2.9e-05'
        """
        if (mas is None) == (fluence is None) or (fluence is not None and distance is not None):
            raise SettingError("Air kerma needs either a tube's mas= and distance= in mm, or fluence= in photons/mm².")
        if fluence is not None:
            fluence = _positive(fluence, "fluence")
        elif self.photons_per_mas is None:
            raise SettingError("mas= needs a tube spectrum. For any other, give fluence=, in photons/mm².")
        else:
            distance = 1000.0 if distance is None else _positive(distance, "distance")
            fluence = _positive(mas, "mas") * self.photons_per_mas / distance**2
        return float(fluence * self.weights @ kerma.air_kerma_per_fluence(self.energies))

    def plot(self) -> Any:
        """A Matplotlib figure of the share of its photons at each energy.

        >>> import twin
        >>> figure = twin.Spectrum.isotope("Am-241").plot()
        """
        return plot("spectrum_figure", self)

    @property
    def photons_per_mas(self) -> float | None:
        """Photons per mAs and steradian after the filters, or None if this is no tube."""
        return None


class TubeSpectrum(Spectrum):
    """Bremsstrahlung and characteristic lines of an anode, on the central axis, by SpekPy."""

    kvp: float = setting(doc="Tube voltage; at most 50 on an anode other than W.", unit="kV", least=10, most=500)
    anode: Literal["W", "Mo", "Rh", "Ag", "Au", "Cu", "Cr"] = setting(default="W", doc="Anode material.")
    anode_angle_deg: float = setting(default=12.0, doc="Angle between the anode's face and the beam.", above=0, most=89)
    bin_width: float = setting(default=1.0, doc="Width of the bremsstrahlung's bins.", unit="keV", least=0.02, most=5)
    transmission_target: float | None = setting(
        default=None,
        doc="The thickness of a foil that the beam leaves through; it has no anode angle.",
        unit="mm",
        least=1e-4,
        most=0.5,
    )
    whole_bins: bool = setting(
        default=False, doc="Put the lines into the bins, and filter each bin at its centre, as scans of format 1 did."
    )

    def _check(self) -> None:
        super()._check()
        if self.whole_bins and self.transmission_target is not None:
            self._refuse("a transmission target needs whole_bins=False.")
        if self.anode != "W" and self.kvp > _OTHER_ANODES_KVP:
            self._refuse(
                f"a {self.anode} anode is modelled up to {_OTHER_ANODES_KVP} kV, not {self.kvp:g}. Only W goes higher. "
                "For another tube, give its spectrum to Spectrum.read or Spectrum.table."
            )

    def _behind_filters(self) -> tuple[Array, Array]:
        """Filtered finely and then binned, since a filter's edge may cut a bin. Lines keep their own energies."""
        if self.whole_bins:
            return super()._behind_filters()
        fine, continuum, lines, in_lines = _tube.unfiltered(
            self.kvp, self.anode, self.anode_angle_deg, self.bin_width, self.transmission_target
        )
        continuum = continuum * transmitted(self.filters, (fine[1:] + fine[:-1]) / 2)
        in_lines = in_lines * transmitted(self.filters, lines)
        strong = in_lines > _WEAKEST_LINE * (continuum.sum() + in_lines.sum())
        steps = np.arange(np.ceil((self.kvp - fine[0]) / self.bin_width - 1e-6), -1, -1)
        edges = np.maximum(self.kvp - steps * self.bin_width, fine[0])
        binned = np.diff(np.interp(edges, fine, np.append(0, np.cumsum(continuum))))
        binned += np.histogram(lines[~strong], edges, weights=in_lines[~strong])[0]
        centers = (edges[1:] + edges[:-1]) / 2
        energies, which = np.unique(np.append(centers, lines[strong]).round(9), return_inverse=True)
        photons = np.bincount(which, np.append(binned, in_lines[strong]))
        return energies[photons > 0], photons[photons > 0]

    def _unfiltered(self) -> tuple[Array, Array]:
        energies, photons = _tube.in_bins(self.kvp, self.anode, self.anode_angle_deg, self.bin_width)
        return energies, photons

    @property
    def photons_per_mas(self) -> float:
        return float(self._filtered[1].sum())


class LineSpectrum(Spectrum):
    """A single energy."""

    energy: float = setting(doc="Photon energy.", unit="keV", least=LOWEST_ENERGY, most=HIGHEST_ENERGY)

    def _unfiltered(self) -> tuple[Array, Array]:
        return np.array([self.energy]), np.ones(1)


class IsotopeSpectrum(Spectrum):
    """A radionuclide's photons, from xraylib."""

    nuclide: str = setting(doc="Such as 'Am-241' or '57Co'.")

    def _check(self) -> None:
        super()._check()
        self._unfiltered()

    def _unfiltered(self) -> tuple[Array, Array]:
        known = {re.sub(r"(\d+)(\D+)", r"\2-\1", name): name for name in xraylib.GetRadioNuclideDataList()}
        wanted = sorted(re.findall(r"\d+|[a-z]+", self.nuclide.casefold()))
        for spelt, name in known.items():
            if sorted(spelt.casefold().split("-")) == wanted:
                data = xraylib.GetRadioNuclideDataByName(name)
                x_rays = [xraylib.LineEnergy(data["Z_xray"], line) for line in data["XrayLines"]]
                intensities = data["XrayIntensities"] + data["GammaIntensities"]
                return np.array([*x_rays, *data["GammaEnergies"]]), np.array(intensities)
        raise unknown("isotope", self.nuclide, known, hint="Give any other's lines to Spectrum.table.")


class TableSpectrum(Spectrum):
    """Any list of energies."""

    lines: Numeric[np.ndarray] = setting(doc="Energies.", unit="keV", least=0)
    photons: Numeric[np.ndarray] = setting(doc="The relative number of photons at each energy.", least=0)

    def _check(self) -> None:
        super()._check()
        if self.lines.ndim != 1 or self.lines.shape != self.photons.shape:
            self._refuse(f"needs one weight for each energy, but has {self.photons.shape} for {self.lines.shape}.")
        if not self.photons.sum() > 0:
            self._refuse("all its weights are zero.")
        outside = (self.lines < LOWEST_ENERGY) | (self.lines > HIGHEST_ENERGY)
        if self.photons[outside].sum() > 1e-6 * self.photons.sum():
            self._refuse(
                f"it has photons outside {LOWEST_ENERGY:g} to {HIGHEST_ENERGY:g} keV, where there are no cross "
                "sections. Give energies in keV."
            )

    def _unfiltered(self) -> tuple[Array, Array]:
        return self.lines, self.photons


def _positive(value: Any, name: str) -> float:
    try:
        if (number := convert(value, float)) > 0:
            return number
    except SettingError as error:
        raise SettingError(f"{name}: {error}") from None
    raise SettingError(f"{name} must be more than 0, not {number:g}.")


def _within_range(lines: Array, photons: Array, filters: Mapping[str, float] | None) -> Spectrum:
    """Measured spectra and histograms may start at zero, where no photon leaves a source."""
    kept = lines >= LOWEST_ENERGY
    if photons.sum() > 0 and kept.any() and (lost := photons[~kept].sum() / photons.sum()) > 1e-3:
        warn(f"{lost:.1%} of the spectrum lies below {LOWEST_ENERGY:g} keV, and is left out.")
    kept |= not kept.any()  # a slip of unit, which the table refuses
    return Spectrum.table(lines[kept], photons[kept], filters=filters)
