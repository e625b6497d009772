"""List-mode data: a scatter centre, an angle and an energy for each photon."""

import re
from collections.abc import Mapping
from os import PathLike
from typing import Any, Generic

import attrs
import numpy as np
import xarray as xr
from scipy import sparse

from twin.base.arrays import real_array
from twin.base.component import convert
from twin.base.errors import DataError, FileError, SettingError, warn
from twin.base.helping import Plain
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.data.readings import labelled, shaped
from twin.formats import native
from twin.formats.tables import read_table
from twin.formats.text import LARGEST
from twin.hardware.rig import AnyRig, Rig
from twin.models.coherent.model import CoherentScatter
from twin.operators.coherent import bin_of
from twin.scene.phantom import Phantom

_ANGLE_TOLERANCE = 0.03
_COLUMNS = "center", "energy", "angle_deg"


def center_table(scanner: Rig) -> xr.Dataset:
    """Every scatter centre's number, with its detector, exposure, pixel, angle and place in the phantom's frame.

    A pixel that sees a wide range of angles counts as one centre here, at its mean angle.
    """
    sights, poses = _model(scanner).centers(scanner).sights, scanner.exposures.poses
    sizes = [len(sight.exposures) for sight in sights]
    places = np.concatenate(
        [poses[each.exposures] @ (*np.average(each.middles, axis=0, weights=each.betas), 1) for each in sights]
    )
    columns = {
        "detector": (np.repeat([sight.detector for sight in sights], sizes), ""),
        "exposure": (np.concatenate([sight.exposures for sight in sights]), ""),
        "pixel": (np.repeat([sight.pixel for sight in sights], sizes), ""),
        "angle_deg": (np.repeat(2 * np.degrees(np.arcsin([sight.half_sine for sight in sights])), sizes), "deg"),
        "beta": (np.repeat([sight.betas.sum() for sight in sights], sizes), "mm sr"),
        **{dim: (places[:, axis], "mm") for axis, dim in enumerate("xyz")},
    }
    return xr.Dataset(
        {name: ("center", values, {"units": unit}) for name, (values, unit) in columns.items()},
        {"center": np.arange(sum(sizes))},
    )


def _model(scanner: object) -> CoherentScatter:
    if not isinstance(model := scanner.purpose if isinstance(scanner, Rig) else None, CoherentScatter):
        raise SettingError("List-mode data need a Scanner with model=twin.CoherentScatter().")
    return model


@public("air angle_deg binned center centers energy measurement of phantom read read_csv save scanner transmission")
@attrs.frozen(kw_only=True, eq=False, repr=False)
class ListMode(Generic[AnyRig], metaclass=Plain):
    """Detected photons. `ListMode.of(scan)` lists a scan from either engine, and users give their own arrays.

    center: each photon's scatter centre, as `ListMode.centers(scanner)` numbers them.
    energy: its detected energy in keV.
    angle_deg: its scattering angle; by default its centre's.
    transmission, air: the readings of the other detectors by name, and their readings with no bag if measured.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.diffraction_imaging(length=5, sources=1, depths=2, mas=0.5)
        >>> scanner = scanner.with_changes({"model.q_bins": 4, "model.samples": 64})
        >>> scan = scanner.acquire(phantoms.water_cylinder(), twin.Analytic(scatter_points=256), seed=0)
        >>> photons = twin.ListMode.of(scan)
        >>> len(photons.energy) == int(scan.counts["scatter"].sum())
        True
    """

    scanner: AnyRig
    center: Any
    energy: Any
    angle_deg: Any = None
    transmission: Mapping[str, Any] = attrs.field(factory=dict)
    air: Mapping[str, Any] = attrs.field(factory=dict)
    phantom: Phantom | None = None

    centers = staticmethod(center_table)

    def __attrs_post_init__(self) -> None:
        table = center_table(self.scanner)
        center, energy = real_array(self.center, "center"), real_array(self.energy, "energy")
        if center.ndim != 1 or center.shape != energy.shape:
            raise DataError(f"center and energy need one value for each photon, not {center.shape} and {energy.shape}.")
        if not (known := (center >= 0) & (center < table.sizes["center"]) & (center == center.round())).all():
            raise DataError(
                f"There is no scatter centre {center[~known][0]:g}. This scanner's are numbered 0 to "
                f"{table.sizes['center'] - 1:,}, as ListMode.centers(scanner) lists them."
            )
        if not (np.isfinite(energy) & (energy > 0)).all():
            raise DataError("Some energies are zero, negative or not finite. Give each photon's, in keV.")
        traced = table.angle_deg.values[center.astype(int)]
        angle = traced if self.angle_deg is None else real_array(self.angle_deg, "angle_deg")
        if angle.shape != center.shape or not (np.abs(angle / traced - 1) <= _ANGLE_TOLERANCE).all():
            raise DataError(
                f"angle_deg must hold each photon's full scattering angle in degrees, within {_ANGLE_TOLERANCE:.0%} "
                f"of its centre's ({traced.min(initial=180):.3g}° to {traced.max(initial=0):.3g}°). Check the unit, "
                "or move the scanner's detectors to match."
            )
        others = [each.name for each in self.scanner.detectors if each.name not in table.detector.values]
        if sorted(self.transmission) != sorted(others):
            raise DataError(f"transmission must hold the readings of {others}, not of {list(self.transmission)}.")
        for name, value in {
            "center": center.astype(np.int32),
            "energy": energy.astype(np.float32),
            "angle_deg": angle.astype(np.float32),
            "transmission": {name: labelled(self.scanner, name, self.transmission[name]) for name in others},
            "air": {name: labelled(self.scanner, name, air, partial=True) for name, air in self.air.items()},
        }.items():
            object.__setattr__(self, name, value)

    @classmethod
    def of(cls, scan: Measurement) -> "ListMode":
        """Each counted photon, at the middle of its energy channel."""
        table, centers, energies = center_table(scan.scanner), [], []
        listed = set(table.detector.values.tolist())
        for name in sorted(listed):
            own = table.isel(center=table.detector.values == name)
            flat = scan.flat(name, scan.counts[name])
            if scan.air[name].values.any() and scan.scanner.detector(name).faults is None:
                raise DataError(f"Detector {name!r} also reads the direct beam, which a list would lose. Split it.")
            counts = flat[own.exposure.values, own.pixel.values]
            if not ((counts == counts.round()) & (counts >= 0)).all():
                raise DataError("A list needs whole photons, and this scan holds means. Acquire it with noise=True.")
            require_memory(60.0 * counts.sum(), f"A list of {counts.sum():,.0f} photons", "Keep the scan binned.")
            rows, channels = np.nonzero(counts)
            times = counts[rows, channels].astype(int)
            centers.append(np.repeat(own.center.values[rows], times))
            energies.append(np.repeat(scan.counts[name].energy.values[channels], times))
        return cls(
            scanner=scan.scanner,
            center=np.concatenate(centers),
            energy=np.concatenate(energies),
            transmission={name: counts for name, counts in scan.counts.items() if name not in listed},
            air={name: air for name, air in scan.air.items() if name not in listed},
            phantom=scan.phantom,
        )

    @classmethod
    def read_csv(cls, path: str | PathLike[str], scanner: AnyRig, **others: Any) -> "ListMode":
        """A row for each photon, under the header center,energy with angle_deg as an optional column."""
        table = read_table(path, others.pop("decimal", None), LARGEST).whole()
        words = (re.findall(r"[a-z]+", name.casefold().replace("centre", "center")) for name in table.names)
        names = ["_".join(each).removesuffix("_kev") for each in words]
        if sorted(names) not in (["center", "energy"], ["angle_deg", "center", "energy"]):
            raise FileError(f"{str(path)!r} needs the header 'center,angle_deg,energy' or 'center,energy', then rows.")
        columns = dict(zip(names, table.rows.T, strict=True))
        return cls(scanner=scanner, **columns, **others)

    def binned(self) -> sparse.csr_array:
        """Counts as (centres, bins of q), for the model's `q`. Photons outside its range are left out."""
        model = _model(self.scanner)
        bins = bin_of(self.energy, np.sin(np.radians(self.angle_deg, dtype=float) / 2), model.q_edges(self.scanner))
        kept, shape = bins >= 0, (model.centers(self.scanner).reading_count, model.q_bins)
        return sparse.csr_array((np.ones(kept.sum(), np.int32), (self.center[kept], bins[kept])), shape=shape)

    def measurement(self) -> Measurement:
        """The scan that reconstructors take, with each photon in its detector's energy channel."""
        scanner, table = self.scanner, center_table(self.scanner)
        counts, kept = dict(self.transmission), 0
        for detector in (each for each in scanner.detectors if each.name not in self.transmission):
            own, chain = (table.detector.values == detector.name)[self.center], detector.chain
            if (edges := chain.thresholds) is None:
                raise SettingError(f"Detector {detector.name!r} has no thresholds. Give it a twin.BinnedCounter.")
            channel = np.searchsorted(edges, self.energy, "right") - 1
            own &= (channel >= 0) & (channel < chain.channel_count)
            readings = np.zeros((len(scanner.shots.pattern), detector.layout.count, chain.channel_count), "f4")
            center = self.center[own]
            shots = scanner.shots.of_exposure[table.exposure.values[center]]
            np.add.at(readings, (shots, table.pixel.values[center], channel[own]), 1)
            counts[detector.name], kept = shaped(scanner, detector.name, readings), kept + len(center)
        if kept < 0.9 * len(self):
            warn(f"{1 - kept / len(self):.0%} of the photons lie outside the energy channels. Are energies in keV?")
        return Measurement(scanner=scanner, counts=counts, air=self.air, phantom=self.phantom)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the native format. `ListMode.read` opens it again, and `twin.load` opens it as the scan."""
        with native.writing(path, "ListMode", scanner=self.scanner, phantom=self.phantom) as file:
            photons = {name: xr.DataArray(getattr(self, name), dims="photon") for name in _COLUMNS}
            native.write_arrays(file, "photons", photons)
            for part in "transmission", "air":
                group = file.create_group(part)
                for name, readings in getattr(self, part).items():
                    native.write_arrays(group, name, {"readings": readings})

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "ListMode":
        """Open what `save` wrote."""
        with native.reading(path) as file:
            if file.attrs.get("kind") != "ListMode":
                raise FileError(f"{str(path)!r} holds no list of photons. Open it with twin.load.")
            parts: Any = {name: each.values for name, each in native.read_arrays(file["photons"]).items()}
            others = {
                part: {
                    name: native.read_arrays(group)["readings"] for name, group in native.members(file[part]).items()
                }
                for part in ("transmission", "air")
            }
            scanner: Any = convert(native.read_description(file["scanner"]), Rig)
            phantom = convert(native.read_description(file["phantom"]), Phantom | None)
        return cls(scanner=scanner, phantom=phantom, **parts, **others)

    def __len__(self) -> int:
        return len(self.center)

    def __repr__(self) -> str:
        return f"<ListMode of {len(self):,} photons by {self.scanner.name or 'a scanner'}>"
