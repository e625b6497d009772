"""The fields of TIFF, ImageJ and OME that say what a page's numbers mean, and where they lie."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, warn
from twin.formats import units
from twin.formats.opening import Stack

_Spacing = tuple[float | None, ...]
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _PALETTE = 0, 1, 3
_ALPHAS = {1, 2}  # among the kinds of extra samples
_JPEG = {6, 7}
# For each Orientation: whether rows and columns change places, and the axes that then run backwards.
_ORIENTATIONS = {2: (False, "X"), 3: (False, "YX"), 4: (False, "Y")}
_ORIENTATIONS |= {5: (True, ""), 6: (True, "X"), 7: (True, "YX"), 8: (True, "Y")}
_RESOLUTION_UNITS = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}  # mm
_PRINTERS_DPI = 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 720, 1200, 2400
_IMAGEJ_POLYNOMIALS, _IMAGEJ_UNCALIBRATED = range(4), 20


def interpreted(file: Any, part: Any, path: Path, *, labels: bool) -> Stack:
    """A page or series, with its first row at the top and its first column on the left."""
    page, about = part.keyframe, file.imagej_metadata or {}
    values, axes = _without_colour(part.asarray(), _axes(file, part), page, path, shaped=file.is_shaped)
    plain_mask = file.is_shaped and values.dtype == bool  # tifffile marks them all as white at zero
    if about:  # in ImageJ a palette or an inverted scale only changes the display
        values = _calibrated(values, about)
    elif page.photometric == _PALETTE and not labels:
        values = _greys(values, page.colormap)
    elif page.photometric == _WHITE_IS_ZERO and "PhotometricInterpretation" in page.tags and not plain_mask:
        warn("0 is marked as white (MINISWHITE). The stored numbers are used. If they are a negative, invert them.")
    if labels and page.compression in _JPEG:
        warn("it is compressed with JPEG, which alters labels at their edges. Save them with LZW or Deflate.")
    depth, height, width = _spacing(file, part)
    if not {"Y", "X"} <= set(axes):
        return Stack(values, (depth, height, width), axes)
    swapped, backwards = _ORIENTATIONS.get(page.tags.valueof("Orientation"), (False, ""))
    if swapped:
        values, height, width = values.swapaxes(axes.index("Y"), axes.index("X")), width, height
    values = np.flip(values, tuple(axes.index(axis) for axis in backwards))
    return Stack(np.ascontiguousarray(values), (depth, height, width), axes)


def _axes(file: Any, part: Any) -> str:
    """For a bare array tifffile guesses them, and guesses oddly where one has the length 1."""
    bare = getattr(part, "kind", "") == "shaped" and "axes" not in file.shaped_metadata[0]
    if bare and part.keyframe.samplesperpixel == 1 and len(part.shape) > 1:
        return "YX".rjust(len(part.shape), "Q")
    return part.axes


def _without_colour(values: Array, axes: str, page: Any, path: Path, *, shaped: bool) -> tuple[Array, str]:
    if "S" not in axes or page.samplesperpixel == 1:
        return values, axes
    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _PALETTE):
        if not shaped:  # tifffile calls any array's axis of three or four a colour, so there the caller decides
            raise FileError(f"{str(path)!r} is a colour picture. Save it with one value for each pixel.")
        return values, axes
    if page.samplesperpixel == 2 and set(page.extrasamples) & _ALPHAS:
        grey, alpha = np.moveaxis(values, axes.index("S"), 0)
        if np.ptp(alpha) or not alpha.all():
            warn("parts of it are transparent, and their grey values are used all the same. Flatten it if need be.")
        return grey, axes.replace("S", "")
    return values, axes.replace("S", "Q" if shaped and not axes.endswith("S") else "C")


def _greys(indices: Array, palette: Array) -> Array:
    used = palette[:, np.unique(indices)]
    if (used != used[0]).any():
        warn("it has a colour palette, whose indices are used as its values. If they are not, save it in grey.")
        return indices
    # Entries have 16 bits, and an 8-bit grey fills the upper half or both.
    return (palette[0] >> 8 if palette.shape[1] <= 256 and palette.max() > 255 else palette[0])[indices]


def _calibrated(values: Array, about: dict[str, Any]) -> Array:
    """ImageJ's function from stored to true values. Signed 16-bit images are stored so, with an offset."""
    function = about.get("cf", _IMAGEJ_UNCALIBRATED)
    if function == _IMAGEJ_UNCALIBRATED or values.dtype.kind == "f":
        return values
    terms = [about[f"c{power}"] for power in range(5) if f"c{power}" in about]
    if function not in _IMAGEJ_POLYNOMIALS or len(terms) < function + 2:
        warn(f"ImageJ's calibration function {function} is not applied. To apply it, convert to 32-bit in ImageJ.")
        return values
    true = np.polynomial.polynomial.polyval(values.astype(float), terms[: function + 2])
    return true.astype(np.int32) if terms[1:] == [1] and terms[0] % 1 == 0 else true


def _spacing(file: Any, part: Any) -> _Spacing:
    if getattr(part, "kind", "") == "ome":
        images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image")
        place = next(at for at, each in enumerate(file.series) if each is part)
        pixels: Any = images[place].find("{*}Pixels")
        return tuple(
            _length(pixels.get(f"PhysicalSize{dim}"), pixels.get(f"PhysicalSize{dim}Unit", "µm")) for dim in "ZYX"
        )
    across, down = (1 / each if each else None for each in part.keyframe.get_resolution())
    if "unit" not in (about := file.imagej_metadata or {}):
        return None, *_plain_pixel(part.keyframe, down, across)
    slices = about.get("slices", about.get("images", 1) // about.get("channels", 1) // about.get("frames", 1))
    depth = about.get("spacing", 1 if slices > 1 else None)  # ImageJ leaves a depth of 1 unsaid
    stated = (depth, "zunit"), (down, "yunit"), (across, "unit")
    return tuple(_length(size, _unescaped(about.get(key, about["unit"]))) for size, key in stated)


def _plain_pixel(page: Any, down: float | None, across: float | None) -> _Spacing:
    """The resolution tags, unless they hold what programs write when they know no size: 1, or a printer's."""
    unit = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    if not (unit and down and across) or down == across == 1:
        return None, None
    if any(math.isclose(25.4 / (unit * across), dpi, rel_tol=2e-3) for dpi in _PRINTERS_DPI):
        return None, None
    return unit * down, unit * across


def _length(size: Any, unit: str) -> float | None:
    """None for a unit such as "pixel"."""
    return (abs(units.length(float(size), unit)) or None) if size and units.is_length(unit) else None


def _unescaped(text: Any) -> str:
    return re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(text))
