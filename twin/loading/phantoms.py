"""Voxel phantoms from users' images and meshes."""

import math
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from twin.base.arrays import Array
from twin.base.component import convert
from twin.base.errors import DataError, FileError, SettingError, warn
from twin.io import arrays, dicom, meshes, units
from twin.physics.materials import Material
from twin.scene.phantom import Phantom
from twin.scene.shapes import Voxels

_Spacing = float | tuple[float, ...] | None
# Each material holds up to the Hounsfield number beside it.
_TISSUES = {"air": -950.0, "soft tissue": -150.0, "fat": -30.0, "muscle": 200.0, "bone": np.inf}
_CT_ENERGY = 70.0  # keV
_MESH_VOXELS = 200  # along the longest side


def from_array(
    path: Path,
    materials: Any = None,
    material: Any = None,
    spacing: _Spacing = None,
    values: Literal["labels", "density"] | None = None,
) -> Phantom:
    """Labels with their `materials`, as a list or by label; or densities of one `material`."""
    stack = arrays.read_stack(path)
    image = stack.values
    if image.ndim not in (2, 3) or image.dtype.kind not in "biuf" or not np.isfinite(image).all():
        raise DataError(f"a phantom needs finite numbers on the axes ([z,] y, x), not {image.dtype} {image.shape}.")
    image = image.reshape(-1, *image.shape[-2:])
    if materials is not None and material is not None:
        raise SettingError("give either materials= for labels, or material= for densities.")
    if material is not None:
        if convert(values, Literal["labels", "density"] | None) is None and image.dtype.kind != "f":
            raise DataError("its values are whole numbers. Give materials= if they are labels, or values='density'.")
        return _phantom(path, np.zeros(image.shape, np.uint8), [material], _spacing(spacing, stack), density=image)
    if not isinstance(materials, Mapping | list | tuple):
        raise SettingError(f"materials= is a list, or a dict from labels to materials, not {materials!r}.")
    pairs = list(materials.items() if isinstance(materials, Mapping) else enumerate(materials))
    if not all(str(label).lstrip("-").isdigit() for label, _ in pairs):
        raise SettingError("materials= goes from labels to materials, as in {0: 'air', 1: 'bone'}.")
    by_label = dict(sorted({int(label): each for label, each in pairs}.items()))
    if len(missing := np.setdiff1d(image, list(by_label))):
        shown = ", ".join(f"{each:g}" for each in missing[:8])
        raise DataError(f"materials= has none for the labels {shown}. Empty space is 'vacuum' or 'air'.")
    indices = np.searchsorted(list(by_label), image).astype(np.uint16)
    return _phantom(path, indices, list(by_label.values()), _spacing(spacing, stack))


def from_dicom(
    path: Path, materials: Mapping[Any, float] | None = None, energy: float = _CT_ENERGY, spacing: _Spacing = None
) -> Phantom:
    """`materials` gives each the highest Hounsfield number that it stands for. Densities make the attenuation at
    `energy` the scan's own, so they are as good as the guess of the material."""
    if materials is not None and not (
        isinstance(materials, Mapping) and all(isinstance(top, Real) for top in materials.values())
    ):
        raise SettingError("materials= gives each its highest Hounsfield number, as in {'air': -500, 'water': 3000}.")
    stack, axes = dicom.read(path)
    ranked = sorted(dict(materials or _TISSUES).items(), key=lambda pair: pair[1])
    chosen = convert([each for each, _ in ranked], tuple[Material, ...])
    indices = np.searchsorted([top for _, top in ranked[:-1]], stack.values).astype(np.uint8)
    water = Material("water").attenuation(energy)
    per_water = np.array([each.density and each.density * water / each.attenuation(energy) for each in chosen])
    density = np.maximum(1 + stack.values / 1000, 0) * per_water[indices]
    turn = Rotation.from_matrix(axes.T).as_euler("xyz", degrees=True, suppress_warnings=True).round(6)
    return _phantom(path, indices, chosen, _spacing(spacing, stack), density=density, rotation_deg=turn)


def from_mesh(path: Path, material: Any = None, unit: str | None = None, spacing: float | None = None) -> Phantom:
    """The mesh keeps its place. Voxels outside it are empty, and hide any earlier shape in their box."""
    if material is None:
        raise SettingError("a mesh does not say what it is made of. Give material=.")
    mesh = meshes.read(path, units.length(1, unit or "mm"))
    low, high = mesh.bounds
    if unit is None and not 5 <= (longest := (high - low).max()) <= 3000:
        raise FileError(f"STL has no unit, and this mesh is {longest:.3g} long. Give unit='mm', 'cm', 'm' or 'inch'.")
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
