"""SPDE against FBP in ten bags with metal (the paper's figures 4 to 6).

The defaults were chosen on the bags of seeds 100 to 102, which are not among these.
"""

from collections import defaultdict

import numpy as np
from runner import Report

import phantoms
import scanners
import twin
from twin.design.regions import edge_width, interior, signal_to_noise
from twin.plots import pictures

OBJECTS = ("water", "doped water", "rubber")
MAPS = ("compton", "photoelectric")


def measured(result: twin.Reconstruction, bag: twin.Phantom) -> dict[tuple[str, str, str], float]:
    truth, found = bag.truth(result.grid), {}
    for label in OBJECTS:
        region = interior(bag, result.grid, label)
        shape = next(shape for shape in bag.shapes if shape.label == label)
        for name in MAPS:
            image = result.maps[name]
            found["snr", label, name] = signal_to_noise(image, region)
            found["bias", label, name] = 100 * (image.values[region].mean() / truth[name].values[region].mean() - 1)
            if isinstance(shape, twin.Cylinder):
                found["edge", label, name] = edge_width(image, shape.center, shape.half_size[0], 2.5)
    return found


def run(report: Report) -> None:
    scanner, by_method = scanners.dual_energy_ct(), {"FBP": defaultdict(list), "SPDE": defaultdict(list)}
    for seed in range(1, 11):
        bag = phantoms.luggage(seed)
        scan = scanner.acquire(bag, seed=seed)
        results = {name: twin.reconstructor(name).reconstruct(scan) for name in by_method}
        for name, result in results.items():
            for key, value in measured(result, bag).items():
                by_method[name][key].append(value)
        if seed <= 2:
            pictures.side_by_side(results, report.path(f"_bag{seed}.png"))
    fbp, spde = ({key: np.array(values) for key, values in each.items()} for each in by_method.values())
    for key in sorted(fbp):
        figure, label, name = key
        if figure == "snr":
            report.figure(f"{label}, {name}: FBP's mean SNR", fbp[key].mean())
            report.figure(f"{label}, {name}: SPDE's mean SNR", spde[key].mean())
            report.figure(
                f"{label}, {name}: SNR of SPDE over FBP, mean of the bags", (spde[key] / fbp[key]).mean(), least=2
            )
            report.figure(f"{label}, {name}: the same, worst bag", (spde[key] / fbp[key]).min(), least=2)
        elif figure == "bias":
            most = 3 if name == "compton" else None
            report.figure(f"{label}, {name}: error of SPDE's mean, worst bag, %", np.abs(spde[key]).max(), most=most)
        else:  # a median, since the fit to FBP's noisy photoelectric edge can fail wildly
            width = np.median(fbp[key])
            report.figure(f"{label}, {name}: FBP's median 10–90% edge, mm", width)
            report.figure(f"{label}, {name}: SPDE's median 10–90% edge, mm", np.median(spde[key]), most=width)
