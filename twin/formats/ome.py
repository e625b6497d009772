"""Maps as OME-TIFF, for Fiji and the like."""

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from twin.base.version import DISTRIBUTION, __version__
from twin.formats.atomic import replacing


def write(path: str | PathLike[str], maps: Mapping[str, xr.DataArray], spacing_xyz: Sequence[float]) -> None:
    """Each map is a series with its name. A q axis becomes the channels, and is written a plane at a time."""
    import tifffile

    large = sum(4 * image.size for image in maps.values()) > 2**31
    with replacing(path) as scratch, tifffile.TiffWriter(scratch, bigtiff=large, ome=True) as file:
        for name, image in maps.items():
            about: dict[str, Any] = {"Name": name, "Description": f"In {image.attrs.get('units') or 'no unit'}"}
            about["axes"] = "".join(str(dim).upper() for dim in image.dims).replace("Q", "C")
            for dim, size in zip("XYZ", spacing_xyz, strict=True):
                about |= {f"PhysicalSize{dim}": float(size), f"PhysicalSize{dim}Unit": "mm"}
            if "q" in image.dims:
                about["Channel"] = {"Name": [f"q = {q:.5g} /Å" for q in image.q.values]}
            resolution = 10 / spacing_xyz[0], 10 / spacing_xyz[1]
            file.write(
                _planes(image),
                shape=image.shape,
                dtype=np.float32,
                photometric="minisblack",
                resolution=resolution,
                resolutionunit="CENTIMETER",
                software=f"{DISTRIBUTION} {__version__}",
                metadata=about,
            )


def _planes(image: xr.DataArray) -> Iterator[np.ndarray]:
    for part in image if "q" in image.dims else [image]:
        yield from part.values.astype(np.float32).reshape(-1, *image.shape[-2:])
