"""The Bragg portal's recommended method on 20 random parcels of lumps, sheets and touching powders, by Monte Carlo.

Every second parcel has clutter. Four of the 15 crystals are read from CIF files. The method's settings were chosen on
the seeds from 100 on.
"""

import time
import warnings

import numpy as np
from matplotlib.figure import Figure
from runner import DATA, Report

import phantoms
import scanners
import twin
from scanners.bragg import found_objects
from twin import kit
from twin.plots.pictures import save_figure

SEEDS = range(20)
CIF_FILES = "MgOH2-Brucite", "NaClO3", "caffeine", "sucrose"


def named_rightly(report: Report, what: str, result: twin.Reconstruction) -> list[bool]:
    """For each powder, whether the found object that holds most of its voxels on the line has its name."""
    names = {each.number: each.material for each in found_objects(result)}
    powders = {shape.label: shape.material for shape in result.phantom.shapes if shape.label != "clutter"}
    right = []
    for label, material in powders.items():
        name = names.get(np.bincount(result.maps["object"].values[result.region(label)]).argmax(), "nothing")
        right.append(name == material.name)
        report.figure(
            f"{what}: {material.name} is named {name}; its attenuation at 29 keV, 1/mm", material.attenuation(29.0)
        )
    return right


def run(report: Report) -> None:
    crystals = (
        *kit.library("crystals"),
        *(twin.Material.from_cif(DATA / "crystals" / f"{each}.cif") for each in CIF_FILES),
    )
    scanner, errors, counted, named = scanners.bragg_scatter(), [], [], []
    figure = Figure((16, 1.1 * len(SEEDS)), layout="constrained")
    for seed, panels in zip(SEEDS, figure.subplots(len(SEEDS), 2, sharex=True), strict=True):
        parcel, what = phantoms.lumpy_parcel(seed, 0.15 * (seed % 2), crystals), f"parcel {seed}"
        with warnings.catch_warnings(record=True) as remarks:
            scan, start = scanner.acquire(parcel, twin.MonteCarlo(histories=3 * 10**6), seed=seed), time.process_time()
            result = scanner.reconstructor(library=crystals).reconstruct(scan)
        print(*(f"  {each.message}" for each in remarks), sep="\n")
        report.figure(f"{what}: processor time, s", time.process_time() - start)
        named += (right := named_rightly(report, what, result))
        found, true = len(found_objects(result)), len(right) + seed % 2
        report.figure(f"{what}: objects, of {true}", found)
        counted.append(found == true)
        errors.append(twin.score(result)["nmse"])
        report.figure(f"{what}: nmse", errors[-1])
        truth = parcel.scatter(result.grid, result.maps.q.values)
        for panel, image in zip(panels, (truth, result.maps.scatter), strict=True):
            shown = np.sqrt(image.squeeze().sel(q=slice(0.05, 0.5), x=slice(-160, 160)).clip(0))
            shown.plot.imshow(ax=panel, add_colorbar=False, add_labels=False, vmin=0, vmax=float(truth.max()) ** 0.5)
        panels[0].set(ylabel=what)
    save_figure(figure, report.path(".png"))
    report.figure("median nmse", np.median(errors), most=0.2)
    report.figure("parcels with the right count of objects", sum(counted), least=18)
    report.figure(f"share of the {len(named)} powders that are named rightly", np.mean(named), least=0.9)
