"""Measured scans: the tooth's rotation axis, the 60° challenge scan, and a twin calibrated on it."""

import numpy as np
from matplotlib.figure import Figure
from runner import DATA, Report
from skimage.filters import threshold_otsu
from skimage.io import imread

import twin
from twin.plots import pictures

PIXEL = 0.1483223  # mm, of the segmentation: the file's pixel at the axis


def run(report: Report) -> None:
    axis = twin.find_axis(twin.load(DATA / "ct" / "tooth.h5", pixel_size=1))
    report.figure("tooth: the rotation axis's column", axis, least=295, most=297)

    scan = twin.load(DATA / "ct" / "htc2022_ta_sparse_example.mat")
    solid = imread(DATA / "ct" / "htc2022_ta_full_recon_fbp_seg.png")[::-1]  # a picture's rows run downwards
    grid, figure = twin.Grid(shape=(256, 256), spacing=2 * PIXEL), Figure((12, 4.4), layout="constrained")
    panels = figure.subplots(1, 3)
    panels[0].imshow(solid, "gray", origin="lower")
    methods = {"SIRT": twin.SIRT(iterations=500, nonnegative=True), "TV, as recommended": scan.scanner.reconstructor()}
    for panel, (name, method) in zip(panels[1:], methods.items(), strict=True):
        image = method.reconstruct(scan, grid).maps.attenuation
        found = np.kron(image.values > threshold_otsu(image.values), np.ones((2, 2)))
        report.figure(
            f"60°, {name}: Matthews correlation with the segmentation", np.corrcoef(found.ravel(), solid.ravel())[0, 1]
        )
        report.figure(f"60°, {name}: pixels that agree, %", 100 * (found == solid).mean())
        pictures.show_slice(panel, image, pictures.display_limit(image.values))
        panel.set_title(name)
    pictures.save_figure(figure, report.path("_60_degrees.png"))

    disc = twin.Voxels(indices=solid[None], materials=["air", "pmma"], spacing=(20, PIXEL, PIXEL))
    settings = ["detectors.layout.offset.1", "sources.spectrum.filters.Al"]
    fit = twin.calibrate(scan, twin.Phantom([disc]), settings, twin.Analytic(samples=4))
    for path, (value, error) in fit.values.items():
        report.figure(f"calibration: {path} (± {error:.2g})", value)
    report.figure("calibration: rms residual in the line integrals, before", fit.rms_before)
    report.figure("calibration: the same, after", fit.rms, most=fit.rms_before)
    report.figure("the largest line integral", float(scan.line_integrals().max()))
    fit.draw(report.path("_residual.png"))
