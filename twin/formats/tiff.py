"""TIFF files and folders of them, by tifffile: which pages are the data, and in what order."""

import math
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import FileError, SettingError, collected_warnings, unknown, warn
from twin.formats import frame_names, tiff_fields
from twin.formats.opening import Stack, damage_named, files_in, require_room

Content = Literal["readings", "densities", "labels"]


def read(
    path: str | PathLike[str], content: Content, angles_deg: Array | None = None, image: int | str | None = None
) -> Stack:
    """Labels are never looked up in a palette. Frames that are named by `angles_deg` come in that order.

    `image` is the name or place of one of an OME-TIFF's images.
    """
    path = Path(path)
    with collected_warnings() as notes:
        stack = _folder(path, content, angles_deg, image) if path.is_dir() else _file(path, content, image)[0]
    for note in dict.fromkeys(notes):  # once, though every page may give it
        warn(note if repr(str(path)) in note else f"In {str(path)!r}: {note}")
    return _as_frames(stack) if content == "readings" else stack


def _as_frames(stack: Stack) -> Stack:
    """With (Y, X) after the axes that the frames are stacked along, whatever order the file declares."""
    axes = stack.axes
    if not {"Y", "X"} <= set(axes):
        return stack
    plane = [axes.index("Y"), axes.index("X")]
    within = [at for at in range(max(plane) + 1, len(axes)) if axes[at] not in "ZT"]  # such as a pixel's energy bins
    order = [at for at in range(len(axes)) if at not in plane + within] + plane + within
    return stack._replace(values=stack.values.transpose(order), axes="".join(axes[at] for at in order))


def _folder(folder: Path, content: Content, angles_deg: Array | None, image: int | str | None) -> Stack:
    paths = files_in(folder, "tiff")
    if angles_deg is not None:
        paths = frame_names.at_angles(paths, angles_deg)
    first, spans_files = _file(paths[0], content, image)
    if spans_files:
        return first
    if content != "readings":
        frame_names.warn_of_gaps(paths)
    require_room((len(paths), *first.values.shape), folder)
    stacks = [first, *(_file(each, content, image)[0] for each in paths[1:])]
    return _stacked(stacks, [each.name for each in paths])


def _stacked(stacks: list[Stack], names: list[str]) -> Stack:
    first = stacks[0]
    for each, name in zip(stacks, names, strict=True):
        if each.values.shape != first.values.shape:
            raise FileError(
                f"{name} has the shape {each.values.shape}, and {names[0]} {first.values.shape}. "
                "Keep only the images of one stack together."
            )
    sizes = zip(*(each.spacing for each in stacks), strict=True)
    agreed = tuple(along[0] if len(set(along)) == 1 else None for along in sizes)
    return Stack(np.stack([each.values for each in stacks]), agreed, "Q" + first.axes)


def _file(path: Path, content: Content, image: int | str | None) -> tuple[Stack, bool]:
    """Also whether it drew on other files, as OME-TIFF may."""
    import tifffile

    with damage_named(path, "TIFF"), tifffile.TiffFile(path) as file:
        _check_whole(file, path)
        kind = file.series[0].kind
        if kind == "ome":
            parts = [_chosen(file, image)]
        elif image is not None:
            raise SettingError("image= chooses among the images of an OME-TIFF, and this file is none.")
        elif kind in ("generic", "uniform"):  # tifffile groups such pages by their encoding, which can reorder them
            parts = _without_previews([page.aspage() for page in file.pages])
        else:  # pages that were written one by one count as a series each
            parts = _without_previews(file.series)
        require_room((sum(math.prod(part.shape[:-2]) for part in parts), *parts[0].shape[-2:]), path)
        _check_planes(file, parts, path)
        stacks = []
        for part in parts:
            _check_codec(part.keyframe, path)
            stacks.append(tiff_fields.interpreted(file, part, path, labels=content == "labels"))
        stack = stacks[0] if len(parts) == 1 else _stacked(stacks, [f"page {at + 1}" for at in range(len(parts))])
        return stack, kind == "ome" and parts[0].is_multifile


def _unflagged(parts: list[Any]) -> list[Any]:
    """Without the pages or series that call themselves a reduced copy or a mask."""
    return [part for part in parts if not (part.keyframe.is_reduced or part.keyframe.is_mask)] or parts


def _without_previews(parts: list[Any]) -> list[Any]:
    parts = _unflagged(parts)
    largest = max(parts, key=lambda part: part.keyframe.imagelength * part.keyframe.imagewidth)
    return [part for part in parts if not _is_preview(part.keyframe, largest.keyframe)]


def _is_preview(page: Any, full: Any) -> bool:
    """Not every writer flags its thumbnails and pyramid levels. They are at most half as large each way."""
    sizes = (page.imagelength, full.imagelength), (page.imagewidth, full.imagewidth)
    return all(small <= (large + 1) // 2 for small, large in sizes) and any(small < large for small, large in sizes)


def _chosen(file: Any, image: int | str | None) -> Any:
    images = _unflagged(file.series)
    names = [each.name for each in images]
    if image is None:
        if any(not _is_preview(each.keyframe, images[0].keyframe) for each in images[1:]):
            warn(
                f"it holds {len(images)} images, and only the first, {names[0]!r}, is read. "
                "For a phantom, image= chooses one. For a scan, save the frames as one image."
            )
        return images[0]
    if image in names:
        return images[names.index(image)]
    if isinstance(image, int) and 0 <= image < len(images):
        return images[image]
    raise unknown("image", image, names, hint=f"Or give its place, from 0 to {len(images) - 1}.")


def _check_whole(file: Any, path: Path) -> None:
    """tifffile only logs that the chain of pages breaks off, and would return those before."""
    handle, layout = file.filehandle, file.tiff
    pages = len(file.pages)
    handle.seek(file.pages.next_page_offset)
    if any(following := handle.read(layout.offsetsize)) or len(following) < layout.offsetsize:
        raise FileError(f"{str(path)!r} is incomplete: it breaks off after {pages} pages. Copy or write it again.")


def _check_planes(file: Any, parts: list[Any], path: Path) -> None:
    """tifffile fills in zeros for OME's missing planes, and keeps the first of an ImageJ stack that is cut short."""
    kind = file.series[0].kind
    if kind == "ome" and (missing := sum(page is None for page in parts[0])):
        raise FileError(
            f"{str(path)!r} lacks {missing} of the planes that it lists. If they are in other files, put those "
            "beside it under their first names."
        )
    stated = (file.imagej_metadata or {}).get("images", 1)
    if kind == "generic" and len(parts) < stated:
        raise FileError(f"{str(path)!r} is incomplete: it holds {len(parts)} of {stated} images. Copy it again.")


def _check_codec(page: Any, path: Path) -> None:
    import tifffile

    for code, known in (page.compression, tifffile.TIFF.DECOMPRESSORS), (page.predictor, tifffile.TIFF.UNPREDICTORS):
        if code not in known:
            raise FileError(
                f"{str(path)!r} is compressed with {getattr(code, 'name', f'method {code}')}, and no codec for that is "
                "installed. Install or update imagecodecs, or save it uncompressed or with Deflate."
            )
