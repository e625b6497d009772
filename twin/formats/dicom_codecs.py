"""A DICOM file's stored numbers. This module is also the plug-in through which pydicom decodes with imagecodecs."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from twin.base.arrays import Array
from twin.base.errors import FileError

_FAMILIES = {"jpeg": (50, 51, 57, 70), "jpegls": (80, 81), "jpeg2k": (90, 91, 201, 202, 203)}
_CODECS = {f"1.2.840.10008.1.2.4.{end}": codec for codec, ends in _FAMILIES.items() for end in ends}


def stored_values(path: Path) -> Array:
    import pydicom
    from pydicom import uid

    image = pydicom.dcmread(path, force=True)
    if not any(f"{kind}PixelData" in image for kind in ("", "Float", "DoubleFloat")):
        raise FileError(f"{str(path)!r} is incomplete: it has a header, and no pixels. Copy or export it again.")
    implicit, little = image.original_encoding
    explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
    syntax = image.file_meta.get("TransferSyntaxUID") or (uid.ImplicitVRLittleEndian if implicit else explicit)
    image.file_meta.TransferSyntaxUID = syntax
    # Old files may keep their bits at the top of each word, where pydicom would cut them off.
    below = 0 if "PixelData" not in image else (image.get("HighBit") or 0) + 1 - image.BitsStored
    decoder = _decoder(syntax, path)
    if below <= 0 or syntax.is_compressed or image.HighBit >= image.BitsAllocated:
        return decoder.as_array(image)[0]
    image.BitsStored += below
    return decoder.as_array(image)[0] >> below


def _decoder(syntax: Any, path: Path) -> Any:
    from pydicom.pixels import get_decoder
    from pydicom.pixels.decoders.base import Decoder

    if is_available(syntax):
        decoder = Decoder(syntax)  # one of our own, so that other users of pydicom notice nothing
        decoder.add_plugin("imagecodecs", (__name__, "decode_frame"))
        return decoder
    try:
        if (decoder := get_decoder(syntax)).is_available:
            return decoder
    except NotImplementedError:
        pass
    remedy = "Install imagecodecs, or export" if syntax in _CODECS else "Export"
    raise FileError(
        f"{str(path)!r} has the transfer syntax {syntax.name!r}, and no codec for that is installed. "
        f"{remedy} it uncompressed."
    )


def is_available(syntax: str) -> bool:
    return syntax in _CODECS and find_spec("imagecodecs") is not None


def decode_frame(encoded: bytes, runner: Any) -> bytes:
    """pydicom then restores the sign, which these formats do not all keep."""
    import imagecodecs

    decoded = getattr(imagecodecs, f"{_CODECS[runner.transfer_syntax]}_decode")(encoded)
    return decoded.astype(runner.pixel_dtype).tobytes()
