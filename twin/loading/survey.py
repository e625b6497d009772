"""What one pass over a scan's projections keeps of them, to find the axis and the stage's directions."""

from typing import NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.formats.image_stack import ImageStack
from twin.loading import rotation_axis


class Survey(NamedTuple):
    depth: Array  # some rows of the line integrals, as (views, rows, columns)
    heights: Array  # the mean line integral of every row, as (views, rows); empty unless asked for
    unusable: int  # readings


def survey(counts: ImageStack, flat: Array, *, with_heights: bool = False) -> Survey:
    rows = rotation_axis.rows_to_compare(*counts.shape, streams=counts.streams)
    lit, sample, unusable = (flat > 0) & (flat < np.inf), [], 0
    heights: list[Array] = []
    for images, _ in counts.blocks():
        unusable += images.size - int(np.count_nonzero((images > 0) & (images < np.inf) & lit))
        sample.append(images[:, rows].copy())
        if with_heights:
            heights += [_depth(image[None], flat)[0].mean(axis=1) for image in images]
    return Survey(_depth(np.concatenate(sample), flat[rows]), np.array(heights), unusable)


def _depth(counts: Array, flat: Array) -> Array:
    with np.errstate(all="ignore"):
        return rotation_axis.filled(np.log(flat / counts))
