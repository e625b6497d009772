"""What a reconstructor returns."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Generic

import attrs
import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError
from twin.base.helping import Plain
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.formats import dicom_export, native, ome
from twin.formats.lazy import is_lazy
from twin.hardware.rig import AnyRig
from twin.models.identity import Identity
from twin.models.model import model_of
from twin.physics.materials import Material
from twin.reconstruct import hounsfield
from twin.reconstruct.energies import attenuation_at
from twin.scene import maps
from twin.scene.factored_maps import is_factored
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom


@public(
    "attenuation engine grid history hounsfield identify main maps method phantom plot profile region save scanner",
    "seed",
)
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Reconstruction(Summarised, Generic[AnyRig], metaclass=Plain):
    """Maps, and how they were made.

    maps: the images, with coordinates and units. `main` names the one that scores go by.
    method: the reconstructor's type and settings, as a plain table.
    history: a value for each iteration, such as the relative `residual`.
    phantom, engine, seed: those of the scan, if it was simulated.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.FBP().reconstruct(scan)
        >>> result.main, result.maps[result.main].dims, result.maps[result.main].units
        ('compton', ('y', 'x'), '1/mm')
        >>> result.save("water.twin.h5")
    """

    maps: xr.Dataset
    main: str
    grid: Grid
    scanner: AnyRig
    method: Mapping[str, Any]
    history: xr.Dataset
    phantom: Phantom | None = None
    engine: Any = None
    seed: int | None = None

    def attenuation(self, energy: float) -> xr.DataArray:
        """The attenuation at any energy in keV, in 1/mm.

        It comes from the maps of materials, with their K edges, or else from the photoelectric and Compton maps.
        """
        Material("water").attenuation(energy)  # refuses an energy that is not in keV
        if (image := attenuation_at(self.maps, self.scanner, energy)) is None:
            raise DataError(
                "Attenuation at a chosen energy needs maps of materials, or photoelectric and Compton maps. Use two or "
                "more spectra, or model=twin.Transmission(materials=[...])."
            )
        return maps.dataset(self.grid, {"attenuation": image}, float(energy))["attenuation"]

    def hounsfield(self, *, water: float | None = None) -> xr.DataArray:
        """The attenuation map in Hounsfield units.

        water: what water reads in that map, in 1/mm. With two spectra or `correct_hardening`, it is by default water's
        own attenuation at the map's energy. Else it is the mean in a cylinder of water that attenuates as much as the
        object.
        """
        simulated, corrected = self.engine is not None, bool(self.method.get("correct_hardening"))
        return hounsfield.scaled(self.maps, self.grid, self.scanner, water, simulated=simulated, corrected=corrected)

    def region(self, where: Any) -> Array:
        """Voxels as true or false, from such an array or from the label of shapes in a simulated scan's phantom."""
        if isinstance(where, str):
            if self.phantom is None:
                raise DataError(
                    f"Only a simulated scan knows {where!r}. Give the region as an array of true and false."
                )
            where = self.phantom.mask(self.grid, where)
        if isinstance(where, xr.DataArray) and set(where.dims) == set(self.grid.dims):
            where = where.transpose(*self.grid.dims)
        chosen = np.asarray(where)
        if chosen.dtype != bool or chosen.shape != self.grid.shape or not chosen.any():
            raise DataError(
                f"A region is an array of true and false with the grid's shape {self.grid.shape}, and at least one "
                f"true. This one has the type {chosen.dtype} and the shape {chosen.shape}."
            )
        return chosen

    def profiles(self, voxels: Array) -> Array:
        """The scatter map as (voxels, q), at flat indices. A factored map is multiplied out only there."""
        if "scatter" not in self.maps:
            raise DataError("This result has no scatter map, so no profiles. Use a scanner that measures diffraction.")
        if is_factored(self.maps):
            return at_voxels(self.maps["coefficients"], self.grid, voxels) @ self.maps["bases"].values
        return at_voxels(self.maps["scatter"], self.grid, voxels)

    def profile(self, region: Any) -> xr.DataArray:
        """A region's mean diffraction profile. The region is as for `region`, less the voxels that no pixel sees."""
        voxels = np.flatnonzero(self.region(region))
        if (seen := model_of(self.scanner).seen_voxels(self.scanner, self.grid)) is not None:
            voxels = voxels[seen[voxels]]
        if not len(voxels):
            raise DataError("No pixel sees scatter from this region. Check the belt's travel, and the grid.")
        mean = self.profiles(voxels).mean(axis=0, dtype=float)
        return xr.DataArray(mean, {"q": self.maps["q"]}, "q", attrs=self.maps["scatter"].attrs)

    def identify(
        self,
        region: Any,
        scan: Measurement,
        library: Sequence[Material | str] | None = None,
        *,
        tolerance: float = 0.1,
    ) -> Identity:
        """Name a region's material from the scan's photons, or flag it as poorly fitted.

        library: the candidates; by default the reconstruction's own.
        tolerance: the relative misfit that is put down to the model, as for multiple scatter.
        """
        voxels, model = self.region(region), model_of(self.scanner)
        if scan.scanner != self.scanner:
            raise DataError("identify needs the scan that this result was made from, by a coherent-scatter scanner.")
        if library is None:
            library = self.method.get("library") or model.usual_library()
        candidates = convert([library] if isinstance(library, str) else list(library), tuple[Material, ...])
        return model.identify(scan, self.grid, voxels, self.profiles, candidates, tolerance)

    def plot(self, name: str | None = None, **at: float) -> Any:
        """A Matplotlib figure of a slice of a map, by default the main one, beside a curve through it.

        at: the slice's place, as one of `x`, `y` and `z` in mm; by default halfway along z. A scatter map is summed
        over q, unless `q` is given. Voxels where a map named "unseen" is 0.5 or more are hatched.

        >>> import phantoms, scanners, twin
        >>> scan = scanners.dual_energy_ct(views=8, columns=16).acquire(phantoms.water_cylinder(), seed=0)
        >>> figure = twin.CGLS(iterations=2).reconstruct(scan).plot("compton")
        """
        return plot("result_figure", self, name, at)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the native format, with the whole scanner and phantom; or the maps as OME-TIFF, for a .tif path.

        A .dcm path becomes a folder with a DICOM series: of a map named hounsfield, or else of `hounsfield()`.
        """
        if dicom_export.is_series(path):
            image = self.maps["hounsfield"] if "hounsfield" in self.maps else self.hounsfield()
            names = ["" if self.phantom is None else self.phantom.name, self.method["type"]]
            hounsfield.save_series(path, image, self.grid, self.scanner, names)
            return
        if Path(path).suffix.casefold() in (".tif", ".tiff"):
            images = {str(name): self.maps[name] for name in (self.main, *self.maps)}
            whole = {name: each for name, each in images.items() if set(each.dims) - {"q"} == set(self.grid.dims)}
            ome.write(path, whole, self.grid.spacing_xyz.tolist())
            return
        about = {name: getattr(self, name) for name in ("main", "grid", "method", "engine", "seed")}
        described = {"scanner": self.scanner, "phantom": self.phantom, "reconstruction": about}
        with native.writing(path, "Reconstruction", **described) as file:
            derived = {}
            if is_factored(self.maps) and "scatter" in self.maps and is_lazy(self.maps["scatter"].variable):
                derived["scatter"] = xr.DataArray(list(self.maps).index("scatter"), attrs=self.maps["scatter"].attrs)
            native.write_arrays(file, "maps", self.maps.drop_vars(list(derived)))
            native.write_arrays(file, "derived", derived)
            native.write_arrays(file, "history", self.history)

    def __repr__(self) -> str:
        return f"<Reconstruction by {self.method['type']} on {self.grid.shape}: {', '.join(map(str, self.maps))}>"


def at_voxels(image: xr.DataArray, grid: Grid, voxels: Array) -> Array:
    """A map at flat indices, as (voxels, its other axes). Only a box round them in each slice is read."""
    z, y, x = np.unravel_index(voxels, tuple(grid.counts_xyz[::-1]))
    found = np.empty((len(z), *(size for dim, size in image.sizes.items() if dim not in ("z", "y", "x"))), image.dtype)
    for depth in np.unique(z):
        rows, columns = y[z == depth], x[z == depth]
        box = {"z": depth, "y": slice(rows.min(), rows.max() + 1), "x": slice(columns.min(), columns.max() + 1)}
        part = image.variable.isel(box, missing_dims="ignore").values
        found[z == depth] = np.moveaxis(part[..., rows - rows.min(), columns - columns.min()], -1, 0)
    return found
