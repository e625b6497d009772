"""Phantoms from users' images and meshes."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError, FileError, SettingError, warn
from twin.formats import arrays, dicom, meshes, units
from twin.physics.materials import Material
from twin.scene.mesh import Mesh
from twin.scene.phantom import Phantom
from twin.scene.shapes import Voxels

_Spacing = float | tuple[float, ...] | None
# Each material holds up to the Hounsfield number beside it.
_TISSUES = {"air": -950.0, "soft tissue": -150.0, "fat": -30.0, "muscle": 200.0, "bone": np.inf}
_CT_ENERGY = 70.0  # keV
_NOT_SPACE = {"C": "channels", "T": "time points", "S": "values for each pixel"}
_MESH_VOXELS = 200  # along the longest side


def from_array(
    path: Path,
    materials: Any = None,
    material: Any = None,
    spacing: _Spacing = None,
    values: Literal["labels", "density"] | None = None,
    axes: str | None = None,
    image: int | str | None = None,
) -> Phantom:
    """Labels with their `materials`, as a list or by label; or densities of one `material`.

    `axes`, such as "ZYX", take the place of those that the file declares. `image` chooses one of an OME-TIFF's.
    """
    stack = arrays.read_stack(path, "labels" if material is None else "densities", image=image)
    stack = _volume(path, stack, convert(axes, str | None))
    voxels = stack.values
    if materials is not None and material is not None:
        raise SettingError("give either materials= for labels, or material= for densities.")
    if material is not None:
        if convert(values, Literal["labels", "density"] | None) is None and voxels.dtype.kind != "f":
            raise DataError("its values are whole numbers. Give materials= if they are labels, or values='density'.")
        return _phantom(path, np.zeros(voxels.shape, np.uint8), [material], _spacing(spacing, stack), density=voxels)
    if not isinstance(materials, Mapping | list | tuple):
        raise SettingError(f"materials= is a list, or a dict from labels to materials, not {materials!r}.")
    pairs = list(materials.items() if isinstance(materials, Mapping) else enumerate(materials))
    if not all(str(label).lstrip("-").isdigit() for label, _ in pairs):
        raise SettingError("materials= goes from labels to materials, as in {0: 'air', 1: 'bone'}.")
    by_label = dict(sorted({int(label): each for label, each in pairs}.items()))
    if len(missing := np.setdiff1d(voxels, list(by_label))):
        shown = ", ".join(f"{each:g}" for each in missing[:8])
        raise DataError(f"materials= has none for the labels {shown}. Empty space is 'vacuum' or 'air'.")
    indices = np.searchsorted(list(by_label), voxels).astype(np.uint16)
    return _phantom(path, indices, list(by_label.values()), _spacing(spacing, stack))


def _volume(path: Path, stack: arrays.Stack, given: str | None) -> arrays.Stack:
    """On the axes (z, y, x)."""
    values, declared = stack.values, stack.axes or "ZYX"[-stack.values.ndim :].rjust(stack.values.ndim, "Q")
    if stack.axes and values.ndim != len(given or ""):
        idle = tuple(at for at, axis in enumerate(declared) if values.shape[at] == 1 and axis not in "YX")
        values, declared = values.squeeze(idle), "".join(axis for at, axis in enumerate(declared) if at not in idle)
    axes = _in_space(path, values, declared) if given is None else given.upper()
    if values.ndim not in (2, 3) or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise DataError(f"a phantom needs finite numbers on the axes ([z,] y, x), not {values.dtype} {values.shape}.")
    if sorted(axes) != sorted(wanted := "ZYX"[-values.ndim :]):
        raise SettingError(f"its shape is {values.shape}, so axes= must give the order of {wanted!r}, not {axes!r}.")
    order = [axes.index(axis) for axis in wanted]
    values, stated = values.transpose(order), dict(zip("ZYX", stack.spacing, strict=True))
    spacing = [stated.get(declared[at], stated["Z"]) for at in order]
    return arrays.Stack(values.reshape(-1, *values.shape[-2:]), (stated["Z"], *spacing)[-3:], "ZYX")


def _in_space(path: Path, values: Array, declared: str) -> str:
    """The declared axes, with an unnamed one as Z."""
    if declared == "SYX":  # how tifffile stores three or four slices, unless it is told that they are grey
        if values.dtype == np.uint8:
            warn(f"{str(path)!r} calls its planes colours, and they are read as slices. If so, give axes='ZYX'.")
        return "ZYX"
    if other := next((axis for axis in declared if axis not in "ZYXQI"), None):
        size, what = values.shape[declared.index(other)], _NOT_SPACE.get(other, f"steps along {other}")
        raise DataError(
            f"it {'is a colour picture, with' if other == 'S' else 'has'} {size} {what}, and a phantom needs one "
            f"value for each voxel. Save one alone. If its axes, {declared}, are really in space, give axes='ZYX'."
        )
    if "X" not in declared and "Y" not in declared:
        return "ZYX"[-values.ndim :]
    return declared.replace("Q", "Z").replace("I", "Z")


def from_dicom(
    path: Path, materials: Mapping[Any, float] | None = None, energy: float | None = None, spacing: _Spacing = None
) -> Phantom:
    """`materials` gives each the highest Hounsfield number that it stands for. Densities make the attenuation at
    `energy` the scan's own, so they are as good as the guess of the material. By default `energy` is that of a
    monoenergetic image, and otherwise 70 keV."""
    if materials is not None and not (
        isinstance(materials, Mapping) and all(isinstance(top, Real) for top in materials.values())
    ):
        raise SettingError("materials= gives each its highest Hounsfield number, as in {'air': -500, 'water': 3000}.")
    stack, axes, stated_energy = dicom.read(path)
    if energy is None:
        energy = stated_energy or _CT_ENERGY
    ranked = sorted(dict(materials or _TISSUES).items(), key=lambda pair: pair[1])
    chosen = convert([each for each, _ in ranked], tuple[Material, ...])
    indices = np.searchsorted([top for _, top in ranked[:-1]], stack.values).astype(np.uint8)
    water = Material("water").attenuation(energy)
    per_water = np.array([each.density and each.density * water / each.attenuation(energy) for each in chosen])
    density = np.maximum(1 + stack.values / 1000, 0) * per_water[indices]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # sagittal slices: any of the equivalent turns will do
        turn = Rotation.from_matrix(axes.T).as_euler("xyz", degrees=True).round(6)
    return _phantom(path, indices, chosen, _spacing(spacing, stack), density=density, rotation_deg=turn)


def from_mesh(
    path: Path, material: Any = None, unit: str | None = None, spacing: float | None = None, exact: bool | None = None
) -> Phantom:
    """The mesh keeps its place. Unless it is `exact`, an STL becomes voxels, as does any mesh with a `spacing`.

    Voxels outside it are empty, and hide any earlier shape in their box.
    """
    exact = convert(exact, bool | None)
    if exact and spacing is not None:
        raise SettingError("an exact mesh has no voxels, so leave out spacing=.")
    if exact or (exact is None and spacing is None and path.suffix.casefold() != ".stl"):
        return Phantom((part := Mesh.read(path, material=material, unit=unit),), name=part.label)
    if material is None:
        raise SettingError("a mesh does not say what it is made of. Give material=.")
    mesh = meshes.read(path, units.length(1, unit or "mm"))
    low, high = mesh.bounds
    if unit is None and not 5 <= (longest := (high - low).max()) <= 3000:
        raise FileError(
            f"A mesh has no unit, and this mesh is {longest:.3g} long. Give unit='mm', 'cm', 'm' or 'inch'."
        )
    size = convert((high - low).max() / _MESH_VOXELS if spacing is None else spacing, float)
    if size <= 0 or not (high > low).all():
        raise SettingError("a mesh needs a volume, and a spacing above 0.")
    arrays.require_room(tuple(int(each) + 1 for each in (high - low) / size), path, "Use a larger spacing=.")
    counts = np.maximum(np.ceil((high - low) / size - 1e-6), 1).astype(int)
    steps = (high - low) / counts
    filled = meshes.inside(mesh, *(low[at] + (np.arange(counts[at]) + 0.5) * steps[at] for at in range(3)))
    if abs(share := filled.sum() * steps.prod() / abs(mesh.volume) - 1) > 0.03:
        warn(f"The voxels of {str(path)!r} miss its volume by {share:.0%}. Unless solids overlap, lower spacing=.")
    return _phantom(path, filled.astype(np.uint8), ["vacuum", material], tuple(steps[::-1]), center=(low + high) / 2)


def _spacing(given: _Spacing, stack: arrays.Stack) -> Any:
    """A lone slice stands for an object that goes on along z. One voxel thick, it would let most of a beam pass by."""
    given, shape = convert(given, _Spacing), stack.values.shape
    lone = math.prod(shape[:-2]) == 1 and np.size(given) != 3
    sizes: Any = stack.spacing[lone:] if given is None else given
    if given is None and None in sizes:
        raise FileError("it does not state its voxel size along every axis. Give spacing=, in mm: one, or (z, y, x).")
    if lone and np.size(sizes) <= 2:
        return float(np.multiply(sizes, shape[-2:]).max()), *np.broadcast_to(sizes, 2)
    return sizes


def _phantom(path: Path, indices: Array, materials: Any, spacing: Any, **settings: Any) -> Phantom:
    name = path.resolve().name.partition(".")[0]
    return Phantom((Voxels(indices=indices, materials=materials, spacing=spacing, label=name, **settings),), name=name)
