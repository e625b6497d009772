"""A crystal's cell, the atoms that symmetry puts in it, and its reflections."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import gemmi
import numpy as np
import xraylib

from twin.base.arrays import Array, Vector
from twin.base.component import Component, setting
from twin.base.limits import require_memory
from twin.physics.constants import AVOGADRO
from twin.physics.xray_tables import tabulated

Six = tuple[float, float, float, float, float, float]
_SAME_PLACE = 0.03  # Å: what rounding of a special position can explain
_SPLIT = 0.5  # Å: no two atoms are this near, so such images are one atom's alternatives


class Site(Component):
    """One atom of the asymmetric unit."""

    element: str = setting(doc="Its chemical symbol.")
    position: Vector = setting(doc="Fractional coordinates.")
    occupancy: float = setting(default=1.0, doc="The share of cells in which it is there.", least=0, most=1)
    displacement: float | Six = setting(
        default=0.0, doc="Mean square thermal displacement U = B/8π²; or U11, U22, U33, U12, U13, U23.", unit="Å²"
    )

    def _check(self) -> None:
        if not 0 < self.atomic_number <= 98:
            self._refuse(f"{self.element!r} is not an element with cross sections. Give a symbol such as 'Na'.")
        diagonal = np.atleast_1d(self.displacement)[:3]
        if diagonal.min() < 0 or diagonal.max() > 2:
            self._refuse(f"a displacement U must be 0 to 2 Å², not {self.displacement}. Divide a B factor by 8π².")

    @property
    def atomic_number(self) -> int:
        return gemmi.Element(self.element).atomic_number if self.element.isalpha() and len(self.element) < 3 else 0


class Orbit(NamedTuple):
    """The images of one site."""

    element: int
    occupancy: float
    positions: Array  # (images, 3), fractional
    displacements: Array  # (images, 3, 3), Cartesian, in Å²


class Lattice(Component):
    """Cell, symmetry and sites."""

    cell: Six = setting(doc="a, b and c in Å, then α, β and γ in degrees.", above=0)
    symmetry: str | tuple[str, ...] = setting(
        doc="A space group's symbol, such as 'F m -3 m', or all its operations, such as '-x,y+1/2,-z'."
    )
    sites: tuple[Site, ...] = setting(doc="The asymmetric unit.")

    def _check(self) -> None:
        if not any(site.occupancy for site in self.sites):
            self._refuse("needs at least one occupied site.")
        if max(self.cell[3:]) >= 180 or not self.volume > 1:
            self._refuse(f"{self.cell} is no cell. Give its edges in Å and its angles in degrees.")
        metric = self._edges.T @ self._edges
        turned = self._operations[0].transpose(0, 2, 1) @ metric @ self._operations[0]
        if np.abs(turned - metric).max() > 0.01 * metric.max():
            self._refuse(f"the cell {self.cell} does not have this symmetry. Check the space group's setting.")

    @cached_property
    def volume(self) -> float:
        """In Å³."""
        return float(gemmi.UnitCell(*self.cell).volume)

    @cached_property
    def _edges(self) -> Array:
        """Columns a, b and c."""
        return np.array(gemmi.UnitCell(*self.cell).orth.mat.tolist())

    @cached_property
    def _operations(self) -> tuple[Array, Array]:
        if isinstance(self.symmetry, str):
            group = gemmi.find_spacegroup_by_name(self.symmetry, self.cell[3], self.cell[5])
            if group is None:
                self._refuse(f"{self.symmetry!r} is no space group. Give a symbol such as 'F m -3 m', or operations.")
            operations = list(group.operations())
        else:
            try:
                operations = [gemmi.Op(text) for text in self.symmetry or ["x,y,z"]]
            except (RuntimeError, ValueError) as error:
                self._refuse(f"a symmetry operation cannot be read ({error}). Write them like '-x,y+1/2,-z'.")
        seitz = np.array([operation.float_seitz() for operation in operations])
        return seitz[:, :3, :3], seitz[:, :3, 3]

    def distances(self, some: Array, others: Array) -> Array:
        """Between fractional positions, in Å, across the cell's faces. Exact for near neighbours."""
        gaps = some[:, None] - others
        return np.linalg.norm((gaps - gaps.round()) @ self._edges.T, axis=-1)

    @cached_property
    def orbits(self) -> list[Orbit]:
        (turns, shifts), inverse, found = self._operations, np.linalg.inv(self._edges), []
        for site in self.sites:
            images = (turns @ site.position + shifts) % 1
            gaps = self.distances(images, images)
            kept = ~np.tril(gaps < _SAME_PLACE, -1).any(axis=1)
            alternatives = int((gaps[0, kept] < _SPLIT).sum())
            if isinstance(site.displacement, tuple):
                axes = self._edges * np.linalg.norm(inverse, axis=1)
                tensor = axes @ np.array(site.displacement)[[[0, 3, 4], [3, 1, 5], [4, 5, 2]],] @ axes.T
            else:
                tensor = site.displacement * np.eye(3)
            rotations = self._edges @ turns[kept] @ inverse
            tensors = rotations @ tensor @ rotations.transpose(0, 2, 1)
            found.append(Orbit(site.atomic_number, min(site.occupancy, 1 / alternatives), images[kept], tensors))
        return found

    @cached_property
    def contents(self) -> dict[int, float]:
        """Atoms in a cell, by atomic number."""
        counts: dict[int, float] = defaultdict(float)
        for orbit in self.orbits:
            counts[orbit.element] += orbit.occupancy * len(orbit.positions)
        return {element: count for element, count in counts.items() if count > 0}

    @property
    def density(self) -> float:
        """That of a single crystal, in g/cm³."""
        return cell_density(self.contents, self.volume)

    def reflections(self, q_max: float) -> tuple[Array, Array]:
        """Each distinct q up to `q_max`, and the sum of |F|² there, with thermal factors."""
        reach = np.floor(2 * q_max * np.array(self.cell[:3]) + 1e-9)
        require_memory(60.0 * np.prod(2 * reach + 1), f"The reflections up to q = {q_max:g}", "Lower q_max, in 1/Å.")
        indices = np.indices((2 * reach + 1).astype(int)).reshape(3, -1).T - reach
        indices = indices[len(indices) // 2 + 1 :]  # one of each Friedel pair
        vectors = indices @ np.linalg.inv(self._edges)
        q = np.linalg.norm(vectors, axis=1) / 2
        order = np.argsort(q)[: np.count_nonzero(q <= q_max)]
        if not len(order):
            return np.zeros(0), np.zeros(0)
        indices, vectors, q = indices[order], vectors[order], q[order]
        new = np.diff(q, prepend=0) > 1e-7
        shell, distinct = np.cumsum(new) - 1, q[new]
        products = (vectors[:, :, None] * vectors[:, None]).reshape(-1, 9)
        factors, ceiling = np.zeros(len(q), complex), np.zeros(len(q))
        forms = {element: _form_factor(element, distinct)[shell] for element in {each.element for each in self.orbits}}
        for element, occupancy, positions, displacements in self.orbits:
            for some in (slice(at, at + 8192) for at in range(0, len(q), 8192)):
                damping = 2 * np.pi**2 * products[some] @ displacements.reshape(-1, 9).T
                waves = np.exp(2j * np.pi * (indices[some] @ positions.T) - damping)
                factors[some] += occupancy * forms[element][some] * waves.sum(axis=1)
                ceiling[some] += occupancy * forms[element][some] * np.abs(waves).sum(axis=1)
        # Rounded coordinates leave a trace of forbidden reflections.
        squares = np.bincount(shell, 2 * np.abs(factors) ** 2 * (np.abs(factors) > 3e-4 * ceiling))
        return distinct[squares > 0], squares[squares > 0]

    def diffuse(self, q: Array) -> Array:
        """A cell's |F|² that heat and partial occupancy take out of the peaks, if its atoms move independently."""
        steps = np.arange(32) + 0.5
        height, around = steps / 32, steps * np.pi * (3 - 5**0.5)
        squares = np.column_stack([(1 - height**2) * np.cos(around) ** 2, (1 - height**2) * np.sin(around) ** 2])
        squares = np.column_stack([squares, height**2])
        forms = {element: _form_factor(element, q) for element in {each.element for each in self.orbits}}
        firsts, whole = np.array([orbit.positions[0] for orbit in self.orbits]), np.zeros(len(q))
        amplitudes = []
        for element, occupancy, positions, displacements in self.orbits:
            along = squares @ np.maximum(np.linalg.eigvalsh(displacements[0]), 0)
            along = along[:1] if np.ptp(along) < 1e-6 else along
            thermal = np.sqrt(np.exp(-16 * np.pi**2 * np.outer(along, q**2)).mean(axis=0))
            amplitudes.append(occupancy * forms[element] * thermal)
            whole += len(positions) * occupancy * forms[element] ** 2
        for amplitude, orbit in zip(amplitudes, self.orbits, strict=True):
            sharing = np.flatnonzero(self.distances(firsts, orbit.positions).min(axis=1) < _SAME_PLACE)
            whole -= len(orbit.positions) * amplitude * sum(amplitudes[other] for other in sharing)
        return np.maximum(whole, 0)


def cell_density(contents: dict[int, float], volume: float) -> float:
    """In g/cm³, from atoms by atomic number and a volume in Å³."""
    return sum(count * xraylib.AtomicWeight(element) for element, count in contents.items()) * 1e24 / AVOGADRO / volume


def _form_factor(element: int, q: Array) -> Array:
    return tabulated("FF_Rayl", [element], q)[0]
