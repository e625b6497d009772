"""What a DICOM frame's stored numbers mean: whether they are Hounsfield units, and how they become so."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from twin.base.arrays import Array

_EMPTY = -1000.0  # HU
_LOCALIZERS = {"LOCALIZER", "SCOUT", "TOPOGRAM"}
# Terms of ImageType and FrameType.
_OTHER_QUANTITIES = {"EFF_ATOMIC_NUM", "ELECTRON_DENSITY", "MAT_SPECIFIC", "MAT_FRACTIONAL", "MAT_VALUE_BASED"}
_ALTERED = {"MAT_REMOVED", "MAT_MODIFIED", "SUBTRACTION", "ADDITION", "DIVISION", "MULTIPLICATION", "STD_DEVIATION"}
_ALTERED |= {"MAXIMUM", "MINIMUM", "MIP", "MINIP", "MASKED"}
_DOUBTFUL_UNITS = {"US": "says that its unit is unspecified", "HU_MOD": "says that its values are modified (HU_MOD)"}


class Frame(NamedTuple):
    path: Path
    head: Any  # the file's data set, without its pixels
    number: int  # within the file, from 0
    grouped: dict[str, Any]  # the fields that a multi-frame image keeps in functional groups

    @classmethod
    def of(cls, path: Path, head: Any, number: int) -> "Frame":
        groups = [*head.get("SharedFunctionalGroupsSequence", [])]
        groups += head.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1]
        groups += head.get("MultienergyCTCharacteristicsSequence", [])
        grouped: dict[str, Any] = {}
        for element in (each for group in groups for each in group if not each.is_private):
            inner = element.value[0] if element.VR == "SQ" and element.value else ()
            grouped |= {each.keyword: each.value for each in (element, *inner) if not each.is_empty}
        return cls(path, head, number, grouped)

    def get(self, keyword: str) -> Any:
        return self.grouped[keyword] if keyword in self.grouped else self.head.get(keyword)


def is_localizer(frame: Frame) -> bool:
    return bool(_terms(frame) & _LOCALIZERS)


def objection(frame: Frame) -> str | None:
    """Why the frame is no CT slice in Hounsfield units."""
    if (modality := frame.get("Modality") or "CT") != "CT":
        return f"is {modality}"
    if is_localizer(frame):
        return "is a localizer, which is a projection"
    if not (frame.get("PhotometricInterpretation") or "MONOCHROME2").startswith("MONOCHROME"):
        return "is a colour picture"
    if other := _terms(frame) & _OTHER_QUANTITIES:
        return f"is a map of the type {min(other)}"
    if _mapping_to_hounsfield(frame):
        return None
    if (unit := _unit(frame)) not in ("", "HU", *_DOUBTFUL_UNITS):
        return f"is in the unit {unit}"
    if unit != "HU" and (mapped := [code for _, code in _mappings(frame) if code]) and not any(map(_is_hu, mapped)):
        return f"is in the unit {mapped[0]}"
    if frame.get("RescaleIntercept") is None and not frame.get("ModalityLUTSequence"):
        return "has no RescaleIntercept"
    if "Secondary Capture" in getattr(frame.get("SOPClassUID"), "name", "") and not frame.get("PixelSpacing"):
        return "is a screen capture"
    return None


def doubt(frame: Frame) -> str | None:
    """Why its Hounsfield units may not be the object's own."""
    if altered := _terms(frame) & _ALTERED:
        return f"is a processed image of the type {min(altered)}"
    return None if _mapping_to_hounsfield(frame) else _DOUBTFUL_UNITS.get(_unit(frame))


def hounsfield(stored: Array, frame: Frame) -> Array:
    """Padding, which fills the corners outside the field of view, becomes empty space."""
    from pydicom.pixels import apply_modality_lut

    if mapping := _mapping_to_hounsfield(frame):
        values = stored * float(mapping.RealWorldValueSlope) + float(mapping.RealWorldValueIntercept)
    elif frame.head.get("ModalityLUTSequence"):
        values = apply_modality_lut(stored.astype(np.int64), frame.head).astype(float)
    else:
        values = stored * float(frame.get("RescaleSlope") or 1) + float(frame.get("RescaleIntercept"))
    return np.where(_padding(stored, frame), _EMPTY, values)


def _padding(stored: Array, frame: Frame) -> Any:
    from scipy.ndimage import binary_fill_holes

    prefix = {"f4": "Float", "f8": "DoubleFloat"}.get(stored.dtype.str[1:], "")
    ends = [frame.get(f"{prefix}PixelPadding{part}") for part in ("Value", "RangeLimit")]
    if ends[0] is None:
        return False
    ends = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends if end is not None]
    if not prefix and stored.itemsize == 2:  # writers mix up the signed and the unsigned form of these 16 bits
        ends = list(np.array(ends).astype(stored.dtype))
    padded = (min(ends) <= stored) & (stored <= max(ends))
    if stored.min() < min(ends) and max(ends) < stored.max():
        # Against the standard, the object takes these values too. Then only what reaches the edge is padding.
        return ~binary_fill_holes(~padded)
    return padded


def _terms(frame: Frame) -> set[str]:
    terms = frame.get("FrameType") or frame.get("ImageType") or []
    return {term.strip().upper() for term in ([terms] if isinstance(terms, str) else terms)}


def _unit(frame: Frame) -> str:
    tables = frame.head.get("ModalityLUTSequence")
    unit = str((tables[0].get("ModalityLUTType") if tables else frame.get("RescaleType")) or "").strip().upper()
    return "HU" if _is_hu(unit) else unit


def _is_hu(unit: str) -> bool:
    return unit.upper().replace(".", "").strip("[]") in ("HU", "HNSF'U") or unit.upper().startswith("HOUN")


def _mappings(frame: Frame) -> list[tuple[Any, str]]:
    """Each real-world value mapping, with the code of its unit."""
    items = frame.get("RealWorldValueMappingSequence") or []
    return [(item, str((item.get("MeasurementUnitsCodeSequence") or [{}])[0].get("CodeValue", ""))) for item in items]


def _mapping_to_hounsfield(frame: Frame) -> Any:
    """A linear real-world value mapping, where the rescale does not itself claim to give Hounsfield units."""
    if _unit(frame) == "HU":
        return None
    return next((item for item, code in _mappings(frame) if _is_hu(code) and "RealWorldValueSlope" in item), None)
