"""The sum over a spectrum in Compton scatter, as a Gauss rule of a few nodes for each angle and channel."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from twin.base.arrays import Array
from twin.hardware.detectors._response_table import energy_cells, tally_rows
from twin.hardware.detectors.detector import Detector
from twin.hardware.rig import Rig
from twin.hardware.sources.source import Source
from twin.operators._broken_rays import WIDTH, counted_by_angle
from twin.physics.atoms import compton_shift
from twin.physics.attenuation_basis import AttenuationBasis
from twin.physics.materials import Material
from twin.physics.quadrature import gauss_rules
from twin.physics.structure import IndependentAtoms
from twin.physics.tables import interaction_tables

# Binding, Doppler broadening and coherent scatter are those of this material, per electron.
TYPICAL = Material("water", structure=IndependentAtoms())


class SpectralRules(NamedTuple):
    nodes: int  # of one channel's rule
    table_of: Array  # (sources, detectors)
    tables: Array  # (tables, angles, groups, 1 + 2·functions, WIDTH), as `BrokenRays.tables` describes


def spectral_rules(
    rig: Rig, channels: Mapping[str, Array], basis: AttenuationBasis, *, coherent: bool, doppler: bool
) -> SpectralRules:
    """Pairs of a source and a detector share a table if their spectra, responses and channels are the same."""
    widest = max(matrix.shape[1] for matrix in channels.values())
    lines = max(_lines(source) for source in rig.sources)
    nodes = min(lines, WIDTH if widest == 1 else 4)
    groups, known, table_of = -(-widest * nodes // WIDTH), dict[Any, Array](), []
    for source in rig.sources:
        for detector in rig.detectors:
            key = source.spectrum, detector.response, detector.chain.cell, channels[detector.name].tobytes()
            if key not in known:
                lanes = _lanes(source, detector, channels[detector.name], basis, nodes, coherent, doppler)
                padded = np.pad(lanes, ((0, 0), (0, 0), (0, groups * WIDTH - lanes.shape[2])))
                known[key] = padded.reshape(*lanes.shape[:2], groups, WIDTH).transpose(1, 2, 0, 3)
            table_of.append(list(known).index(key))
    return SpectralRules(nodes, np.reshape(table_of, (len(rig.sources), -1)), np.array(list(known.values())))


def _lines(source: Source) -> int:
    """The energies that matter. An isotope lists faint ones too."""
    return max(int((source.spectrum.weights > 1e-3).sum()), 1)


def _lanes(
    source: Source,
    detector: Detector,
    summing: Array,
    basis: AttenuationBasis,
    count: int,
    coherent: bool,
    doppler: bool,
) -> Array:
    """The weights, and minus the basis functions before and after the scatter, each (angles, channels × nodes)."""
    energies, cells = source.spectrum.energies, energy_cells([source], [detector], steps=1000)
    rows = tally_rows(detector, cells)[:, : detector.chain.channel_count] @ summing
    tables, electrons = interaction_tables([TYPICAL], float(energies[-1])), doppler * max(16, 512 // _lines(source))
    counted, carried = counted_by_angle(tables, energies, cells, rows, electrons, coherent) * source.spectrum.weights
    before, weights = gauss_rules(energies, counted, count)
    # Binding and the channel's edges move the mean energy away from that of a free electron's scatter.
    cosines = (1 - 2 * ((np.arange(len(counted)) + 0.5) / len(counted)) ** 2)[:, None, None]
    free = (counted * energies * compton_shift(energies, cosines)).sum(axis=2, keepdims=True)
    moved = np.divide(carried.sum(axis=2, keepdims=True), free, out=np.ones_like(free), where=free > 0)
    after = before * compton_shift(before, cosines) * moved
    weights *= counted.sum(axis=2, keepdims=True) / TYPICAL.electron_density
    weights *= weights > 1e-12 * weights.max()  # denormal numbers would be slow
    lanes = np.concatenate([weights[None], -basis.functions(before), -basis.functions(after)])
    return lanes.reshape(len(lanes), len(counted), -1)
