"""Where everything is in each frame. A pose (frames, 3, 4) leads from a part's own axes to the world's."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from twin.base import frames
from twin.base.arrays import Array, unit
from twin.formats.ctsimu.fields import Field

_WORLD, _LOCAL, _SAMPLE = "xyz", "uvw", "rst"
_SKEW = 1e-3  # the cosine that rounded components may leave between two axes


class Placement(NamedTuple):
    source: Array
    detector: Array
    stage: Array
    samples: list[Array]
    stage_angles_deg: Array


def placement_of(root: Field) -> Placement:
    geometry, angles = root["geometry"], _stage_angles(root["acquisition"])
    stage = _placed(geometry["stage"], turns_deg=angles)
    samples = [_placed(each["position"], stage=stage) for each in root["samples"].members()]
    return Placement(_placed(geometry["source"]), _placed(geometry["detector"]), stage, samples, angles)


def _stage_angles(acquisition: Field) -> Array:
    start, stop = (acquisition[key].number("angle", 0) for key in ("start_angle", "stop_angle"))
    if start > stop:
        acquisition["start_angle"].refuse('lies beyond stop_angle. For the other way round, give "direction": "CW".')
    angles = np.linspace(start, stop, acquisition.document.frames, acquisition["include_final_angle"].flag())
    return -angles if acquisition["direction"].choice(("CCW", "CW"), "CCW") == "CW" else angles


def _placed(part: Field, *, turns_deg: Array | None = None, stage: Array | None = None) -> Array:
    """A sample is given its `stage`. The order is that of the format's toolbox: turn, deviate, then drift."""
    part.document.reserve(400)
    bases = {_WORLD: frames.poses(shifts=np.zeros((part.document.frames, 3)))}
    if stage is not None:
        bases[_LOCAL] = stage
    own = _LOCAL if stage is None else _SAMPLE
    names = _axes_of(center := part["center"], list(bases))
    centers = _vector(center, names, "length")
    start = np.array([center[name].start("length") for name in names])
    pose = frames.chained(bases[names], frames.poses(_orientation(part, own, names), start))
    if turns_deg is not None:
        pose = frames.chained(pose, frames.poses(frames.about(frames.Z, turns_deg)))
    for deviation in part["deviations"].members():
        pose = _deviated(pose, deviation, {**bases, own: pose})
    pose[..., 3] += _along(bases[names], centers - start)
    return pose


def _orientation(part: Field, own: str, names: str) -> Array:
    first, third = (_direction(part[f"vector_{own[at]}"], names) for at in (0, 2))
    if (cosines := np.abs((first * third).sum(axis=1))).max() > _SKEW:
        where = f" in frame {cosines.argmax()}" * (len(cosines) > 1)
        angle = np.degrees(np.arccos(min(cosines.max(), 1)))
        part.refuse(f"has vector_{own[0]} and vector_{own[2]} at {angle:.2f}°{where}. They must be orthogonal.")
    second = unit(np.cross(third, first))
    return np.stack(np.broadcast_arrays(np.cross(second, third), second, third), axis=-1)


def _deviated(pose: Array, deviation: Field, bases: dict[str, Array]) -> Array:
    turns = deviation["type"].choice(("translation", "rotation")) == "rotation"
    amounts = deviation["amount"].track("angle" if turns else "length")[:, None]
    deviation.note_if_untold(bool(amounts.any()), deviation.path)
    axis, pivot = deviation["axis"], deviation["pivot"]
    if isinstance(axis.value, dict) and "value" not in axis.value:
        names = _axes_of(axis, list(bases))
        steps = amounts * _along(bases[names], _direction(axis, names))
    else:
        letter = axis.choice("".join(bases))
        steps = amounts * next(base[..., names.index(letter)] for names, base in bases.items() if letter in names)
    if not turns:
        pivot.pass_over()
        return frames.poses(pose[..., :3], pose[..., 3] + steps)
    fixed = pose[..., 3]
    if pivot.value is not None:
        names = _axes_of(pivot, list(bases))
        fixed = frames.moved(bases[names], _vector(pivot, names, "length"))
    turned = Rotation.from_rotvec(steps, degrees=True).as_matrix()
    return frames.chained(frames.poses(turned, fixed - _along(turned, fixed)), pose)


def _axes_of(vector: Field, allowed: list[str]) -> str:
    """The one set of axes that its components are named by."""
    given = [names for names in (_WORLD, _LOCAL, _SAMPLE) if not all(vector[name].is_null for name in names)]
    if len(given) != 1 or given[0] not in allowed:
        vector.refuse(f"needs the components {' or '.join(', '.join(names) for names in allowed)}.")
    return given[0]


def _vector(vector: Field, names: str, quantity: str) -> Array:
    return np.column_stack(np.broadcast_arrays(*(vector[name].track(quantity) for name in names)))


def _direction(vector: Field, names: str) -> Array:
    components = _vector(vector, names, "number")
    if not np.linalg.norm(components, axis=1).all():
        vector.refuse("has no direction: its length is zero.")
    return unit(components)


def _along(base: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", base[..., :3], vectors)
