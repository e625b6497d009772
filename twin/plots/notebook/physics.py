"""Spectra, materials and responses, against energy."""

import numpy as np
from matplotlib.axes import Axes

from twin.base.arrays import Array
from twin.hardware.detectors.counters import BinnedCounter
from twin.hardware.detectors.responses import Response
from twin.physics.constants import HIGHEST_ENERGY, LOWEST_ENERGY
from twin.physics.materials import Material, Process
from twin.physics.spectra import Spectrum
from twin.physics.structure import cell_middles
from twin.plots.lettering import legend_entries
from twin.plots.notebook.sheet import Sheet, sheet, words

_PROCESSES: dict[Process, str] = {"total": "black", "photoelectric": "C3", "compton": "C0", "coherent": "C2"}
_MOST_LINES, _MOST_CHANNELS = 2000, 8  # that are drawn one by one
_FAINTEST = 1e-4  # of the tallest stem: the axis ends after the last one that is taller
_USUAL_TOP = 160.0  # keV


def spectrum_figure(spectrum: Spectrum) -> Sheet:
    """Each energy is a stem, since a spectrum holds lines beside bins of any width."""
    figure, energies, shares, label = sheet(6, 3.2), spectrum.energies, spectrum.weights, "share of the photons"
    if len(energies) > _MOST_LINES:
        shares, edges = np.histogram(energies, _MOST_LINES // 4, weights=shares)
        energies, label = (edges[1:] + edges[:-1]) / 2, f"share in each {edges[1] - edges[0]:.2g} keV"
    panel, top = figure.subplots(), energies[shares > _FAINTEST * shares.max()][-1]
    panel.vlines(energies, 0, shares, linewidth=1.8)
    panel.axvline(spectrum.mean_energy, color="C1", linestyle=":", label=f"mean, {spectrum.mean_energy:.3g} keV")
    panel.set(xlabel="energy (keV)", ylabel=label, xlim=(0, 1.08 * max(top, spectrum.mean_energy)), ylim=(0, None))
    panel.legend(frameon=False)
    return figure


def material_figure(material: Material) -> Sheet:
    figure, energies = sheet(8.4, 3.2), np.geomspace(5, HIGHEST_ENERGY, 600).clip(max=HIGHEST_ENERGY)
    left, right = figure.subplots(1, 2)
    for process, colour in _PROCESSES.items():
        left.plot(energies, material.attenuation(energies, process), color=colour, label=process)
    left.set(xscale="log", xlabel="energy (keV)", ylabel="attenuation (1/mm)")
    if material.density > 0:
        left.set(yscale="log", ylim=(material.attenuation(HIGHEST_ENERGY) / 30, None))
    left.legend(frameon=False, fontsize="small")
    edges = np.linspace(0, 0.6, 401)
    right.plot(cell_middles(edges), material.mean_coherent_profile(edges), color=_PROCESSES["coherent"])
    right.set(xlabel="q (1/Å)", ylabel="coherent profile (1/(mm sr))", xlim=edges[[0, -1]], ylim=(0, None))
    figure.suptitle(words(material.name, 60))
    return figure


def response_figure(response: Response) -> Sheet:
    energies, channels = _energies(response), response.channels()
    matrix, sorts_pulses = np.asarray(response.matrix(energies)), response.thresholds is not None
    figure = sheet(8.4 if sorts_pulses else 6, 3.2)
    panel, *others = figure.subplots(1, 1 + sorts_pulses, squeeze=False)[0]
    if channels is not None and 1 < len(channels[1]) <= _MOST_CHANNELS:
        for name, column in zip(channels[1], matrix.T, strict=True):
            panel.plot(energies, column, label=words(f"bin at {name:.4g} keV" if sorts_pulses else name))
    panel.plot(energies, matrix.sum(axis=1), color="black", label="all channels")
    panel.set(xlabel="photon energy (keV)", ylabel=words(f"{response.unit} per photon"), xlim=(0, None), ylim=(0, None))
    if len(panel.lines) > 1:
        panel.legend(*legend_entries(panel), frameon=False, fontsize="small")
    if (thresholds := response.thresholds) is not None:
        for row in (len(energies) * np.array([0.25, 0.5, 0.75])).astype(int):
            others[0].stairs(matrix[row] / np.diff(thresholds), thresholds, label=f"{energies[row]:.3g} keV photons")
        others[0].set(xlabel="pulse height (keV)", ylabel="counts per photon and keV")
        others[0].legend(frameon=False, fontsize="small")
    return figure


def quick_response_figure(response: Response) -> Sheet:
    """A counter's pulse heights need a kernel, which may have to compile. What its sensor stops does not."""
    if not isinstance(response, BinnedCounter):
        return response_figure(response)
    figure, energies, sensor = sheet(6, 3.2), _energies(response), response.sensor
    panel = figure.subplots()
    stopped = np.ones(len(energies)) if sensor is None else -np.expm1(-sensor.stopping(energies) * sensor.thickness)
    panel.plot(energies, stopped, color="black")
    _draw_bins(panel, response.thresholds)
    panel.set(xlabel="photon energy (keV)", ylabel="share that the sensor stops", xlim=(0, None), ylim=(0, 1.05))
    return figure


def _draw_bins(panel: Axes, thresholds: Array) -> None:
    panel.axvspan(thresholds[0], thresholds[-1], color="C0", alpha=0.12, linewidth=0, label="energy bins")
    if len(thresholds) <= 33:
        panel.vlines(thresholds, 0, 1.05, color="C0", linewidth=0.6)
    panel.legend(loc="lower left")


def _energies(response: Response) -> Array:
    top = _USUAL_TOP if response.thresholds is None else 1.1 * response.thresholds[-1]
    top = float(np.clip(min(top, response.highest_energy), 2 * LOWEST_ENERGY, HIGHEST_ENERGY))
    return np.linspace(max(top / 160, LOWEST_ENERGY), top, 160)
