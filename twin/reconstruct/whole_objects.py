"""Steps that change a whole object at once: the coarse level of a preconditioner.

A prior that smooths inside objects costs nothing for such a change, and a convolution cannot know that. Without these
steps a thin object settles very slowly, above all if the rays along it count for little.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twin.base.arrays import Array
from twin.models.problem import Problem
from twin.reconstruct.differences import Differences
from twin.reconstruct.preconditioning import Map

_MOST_OBJECTS, _FEWEST_VOXELS = 32, 8
_ROWS = 2**16  # at a time


class WholeObjects:
    """The system for one value of each map in each of the largest objects, solved exactly.

    boundary: (voxels, 1), near 1 where a voxel is parted from its next neighbours.
    curvatures: (rows, maps, maps), those of the data term.
    """

    def __init__(self, problem: Problem, differences: Differences, boundary: Array, curvatures: Array) -> None:
        links = _links(differences)
        self._members = _largest(links[np.tile(boundary[:, 0] < 0.5, len(differences.shape))])
        self._slopes = links @ self._members
        objects, maps = self._members.shape[1], curvatures.shape[1]
        self._data_term = np.zeros((maps, objects, maps, objects))
        paths = problem.forward(self._members.toarray())
        for at in range(0, len(paths), _ROWS):
            some, weights = paths[at : at + _ROWS], curvatures[at : at + _ROWS]
            for one, other in zip(*np.triu_indices(maps), strict=True):
                self._data_term[one, :, other] += some.T @ (weights[:, one, other, None] * some)
                self._data_term[other, :, one] = self._data_term[one, :, other]

    def given(self, stiffness: Array) -> Map:
        """stiffness: (voxels, maps), the penalty's weight on each voxel's differences."""
        system, (maps, objects) = self._data_term.copy(), self._data_term.shape[:2]
        for index, own in enumerate(np.tile(stiffness.T, self._slopes.shape[0] // len(stiffness))):
            system[index, :, index] += (self._slopes.T @ self._slopes.multiply(own[:, None])).toarray()
        inverse = np.linalg.pinv(system.reshape(maps * objects, -1), 1e-9, hermitian=True).astype(np.float32)
        return lambda residual: self._members @ (inverse @ (residual.T @ self._members).ravel()).reshape(maps, -1).T


def _links(differences: Differences) -> sparse.csr_array:
    """D as a matrix (axes × voxels, voxels)."""
    parts, shape = [], differences.shape
    for axis, (size, scale) in enumerate(zip(shape, differences.scales, strict=True)):
        steps = sparse.diags_array(scale * (np.arange(size) < size - 1)) @ (
            sparse.eye_array(size, k=1) - sparse.eye_array(size)
        )
        before, after = (sparse.eye_array(int(np.prod(each))) for each in (shape[:axis], shape[axis + 1 :]))
        parts.append(sparse.kron(sparse.kron(before, steps), after, "csr"))
    return sparse.vstack(parts, "csr", np.float32)


def _largest(links: sparse.csr_array) -> sparse.csr_array:
    """Of the sets of voxels that the links join, as (voxels, objects) with a 1 for each member."""
    labels = connected_components(links.T @ links, directed=False)[1]
    sizes = np.bincount(labels)
    chosen = np.argsort(-sizes, kind="stable")[: np.clip((sizes >= _FEWEST_VOXELS).sum(), 1, _MOST_OBJECTS)]
    voxels = np.arange(len(labels))
    return sparse.csr_array((np.ones(len(labels), np.float32), (voxels, labels)))[:, chosen]
