"""CTSimU's test scenarios, read from their files with default settings, and a whole scan beside aRTist's frames."""

import contextlib
import io
import itertools
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from ctsimu.image_analysis.isrb import Interpolation
from ctsimu.image_analysis.mtf import MTF, MTFfreq
from ctsimu.scenario import Scenario as TheirScenario
from matplotlib.figure import Figure
from runner import DATA, Report
from scipy import ndimage

import twin
from twin.plots import pictures

FOLDER = DATA / "ctsimu"
BRIGHTEST = 60_000
TILT = np.radians(3)  # of the edge and of the wires
ACROSS, ALONG = np.array([np.cos(TILT), np.sin(TILT)]), np.array([-np.sin(TILT), np.cos(TILT)])  # as (column, row)
# The design's places of the holes on the detector, in mm to the right of its middle and below it.
HOLES = np.array([(160, 140), *itertools.product((-205, 0, 205), repeat=2)])


def run(report: Report) -> None:
    figure = Figure((15, 9.5), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    checks = partial_pixels, focal_spot, free_beam, unsharpness, circular_scan, placement
    noise(report)
    trajectories(report)
    for panel, check in zip(panels, checks, strict=True):
        start = time.perf_counter()
        title, picture = check(report)
        report.figure(f"{title.partition(':')[0]}: seconds", time.perf_counter() - start)
        figure.colorbar(panel.imshow(picture, "gray"), ax=panel, shrink=0.7)
        panel.set_title(title)
    pictures.save_figure(figure, report.path(".png"))


def scenario(start: str) -> twin.Scenario:
    [path] = FOLDER.glob(f"{start}*.json")
    return twin.Scenario.read(path)


def corrected(start: str, *, noise: bool = False) -> np.ndarray:
    """The first image over its flat field."""
    read = scenario(start)
    return BRIGHTEST * read.images(noise=noise, seed=0)[0].astype(float) / read.flat_field(noise=noise, seed=0)


def profile(image: np.ndarray, middle: np.ndarray, length: float, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The toolbox's line profile, but quickly: the mean in each strip of 0.1 pixel along the tilted feature."""
    bins = round(length * 10)
    across, along = (np.arange(4 * bins) + 0.5) / 40 - length / 2, (np.arange(10 * width) + 0.5) / 10 - width / 2
    columns, rows = (middle[at] + across[:, None] * ACROSS[at] + along * ALONG[at] for at in (0, 1))
    return across.reshape(bins, 4).mean(axis=1), image[rows.astype(int), columns.astype(int)].reshape(bins, -1).mean(1)


def noise(report: Report) -> None:
    for name, target in ("Detektor1", 100), ("Detektor2", 250):
        image = corrected(f"2D-FB-1_{name}", noise=True)
        report.figure(
            f"2D-FB-1: SNR, of {target}", image.mean() / image.std(), least=0.995 * target, most=1.005 * target
        )


def free_beam(report: Report) -> tuple[str, np.ndarray]:
    x, y = np.meshgrid(*[(np.arange(502) - 250.5) * 0.4] * 2)
    from_the_axis = np.arctan(x * y / (30 * np.sqrt(30**2 + x**2 + y**2)))  # a rectangle's solid angle
    solid_angles = np.diff(np.diff(from_the_axis, axis=0), axis=1)
    errors = scenario("2D-FB-2").images(noise=False)[0] - BRIGHTEST * solid_angles / solid_angles.max()
    report.figure("2D-FB-2: largest error against the pixels' solid angles, GV", np.abs(errors).max(), most=1)
    return "2D-FB-2: error in GV", errors


def focal_spot(report: Report) -> tuple[str, np.ndarray]:
    for name, target in ("Spot1", 29.852), ("Spot2", 11.770):
        image = corrected(f"2D-WE-1_{name}")
        places, values = profile(image, 500.5 + ALONG * 500.5 / np.cos(TILT) / 2, 100.1, 200)
        with contextlib.redirect_stdout(io.StringIO()):
            *_, transfer, frequencies = MTF(positions=places, ESF=values / values.max())
        found = MTFfreq(frequencies, transfer, 0.2) / 0.008
        report.figure(f"2D-WE-1: MTF20 in 1/mm, of {target:.3f}", found, least=0.99 * target, most=1.01 * target)
    return "2D-WE-1: the corner, with the larger spot", image[450:550, 450:550]


def partial_pixels(report: Report) -> tuple[str, np.ndarray]:
    """The shadow is a quadrant about the middle, turned by 3°. Each pixel's share of it is summed over thin strips."""
    image, edges = corrected("2D-WE-2"), np.arange(1001) - 500.5
    shaded = np.zeros_like(image)
    for x in edges + (np.arange(500)[:, None] + 0.5) / 500:
        top, bottom = x * np.tan(TILT), -x / np.tan(TILT)
        shaded += np.maximum(np.minimum(edges[:, None] + 1, bottom) - np.maximum(edges[:, None], top), 0) / 500
    errors, partly = image - BRIGHTEST * (1 - shaded), (shaded > 1e-9) & (shaded < 1 - 1e-9)
    report.figure(f"2D-WE-2: rms error in the {partly.sum()} partly covered pixels, GV", rms(errors[partly]), most=150)
    report.figure("2D-WE-2: largest error in any other pixel, GV", np.abs(errors[~partly]).max())
    return "2D-WE-2: error in GV at the corner", errors[450:550, 450:550]


def unsharpness(report: Report) -> tuple[str, np.ndarray]:
    for name, target in ("Detektor1", 75), ("Detektor2", 150):
        image = corrected(f"2D-DW-1_{name}")
        wires = Interpolation(im=image, pixelsize=0.05, SOD=998.6, SDD=1000)
        wires.ind, wires.measure = profile(image, np.array([1126, 496]), 1050, 20)
        with contextlib.redirect_stdout(io.StringIO()):
            wires.calc_dips(prominence=100)
            wires.interpolate()
        report.figure(f"2D-DW-1: iSRb in µm, of {target}", 1e3 * wires.dip20, least=0.95 * target, most=1.05 * target)
    return "2D-DW-1: 150 µm", image[250:750, 350:1650]


def placement(report: Report) -> tuple[str, np.ndarray]:
    """Each hole's centroid, against the design. As complex numbers, one factor is both the scale and the turn."""
    image = corrected("2D-HS-1")
    foil = np.median(image[1400:1600, 1700:1900])
    clear = np.clip((image - foil) / (BRIGHTEST - foil), 0, 1)
    labels = ndimage.label(ndimage.binary_dilation(clear > 0.5, iterations=3))[0]
    found = np.array(ndimage.center_of_mass(clear, labels, range(1, labels.max() + 1))) @ (1j, 1) - 1499.5 * (1 + 1j)
    design = HOLES @ (1, 1j) / 0.15
    found = found[np.abs(found - design[:, None]).argmin(axis=1)]
    factor = np.polyfit(design, found, 1)[0]
    report.figure("2D-HS-1: largest shift of the ten holes, pixels", np.abs(found - design).max(), most=0.1)
    report.figure("2D-HS-1: turn, degrees", abs(np.angle(factor, deg=True)), most=0.01)
    report.figure("2D-HS-1: error of scale", abs(abs(factor) - 1), most=2e-4)
    return "2D-HS-1", image[::3, ::3]


def circular_scan(report: Report) -> tuple[str, np.ndarray]:
    read = scenario("circular_scan/")
    theirs = np.array([tifffile.imread(each) for each in sorted(FOLDER.glob("circular_scan/projections/*.tif"))], float)
    errors = read.images(noise=False) - theirs
    share = 100 * rms(errors) / rms(read.flat_field(noise=False) - theirs)
    report.figure("circular scan: the norm of the difference from aRTist's, % of the shadow's", share, most=2)
    return "circular scan: ours less aRTist's, frame 3", errors[3]


def trajectories(report: Report) -> None:
    """The circular scan, changed as the format's other examples change it, beside the toolbox's own geometry."""

    def amount(value: float, unit: str, *drift: float) -> dict:
        return {"value": value, "unit": unit, "drifts": [{"value": drift, "unit": unit}] * bool(drift)}

    def turn(axis: str | dict, *degrees: float, **more: dict) -> dict:
        return {"type": "rotation", "axis": axis, "amount": amount(degrees[0], "deg", *degrees[1:]), **more}

    rising = {"center": {"x": 300, "y": 0, "z": amount(0, "mm", -100, 100)}}
    circling = {"deviations": [turn({"x": 1, "y": 0, "z": 1}, 0, 0, 360, pivot={"x": 300, "y": 0, "z": 0})]}
    mixed = [turn("v", 3, 0, 5, -2, pivot={"u": 1, "v": -2, "w": 3}), turn("y", 7, pivot={"x": 250, "y": 9, "z": 4})]
    mixed.append({"type": "translation", "axis": "u", "amount": amount(2, "mm", 0, 4)})
    cases = {
        "helix": {"stage": rising},
        "tilt": {"stage": {"deviations": [turn("x", 4)]}},
        "wobble": {"stage": {"deviations": [turn({"u": 1, "v": 1, "w": 0}, 4)]}},
        "gantry": {"source": circling, "detector": circling},
        "deviations with drifts": {"stage": rising | {"deviations": mixed}},
    }
    for name, parts in cases.items():
        content = json.loads(next(FOLDER.glob("circular_scan/*.json")).read_text("utf-8"))
        content["samples"][0]["file"] = {"value": str(FOLDER / "circular_scan" / "tetra.stl")}
        for part, changes in parts.items():
            content["geometry"][part] |= changes
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "scenario.json")).write_text(json.dumps(content), "utf-8")
            error = largest_misplacement(twin.Scenario.read(path).scanner, TheirScenario(str(path)))
        report.figure(f"{name}: source and corner pixels against the toolbox's, mm", error, most=1e-6)


def largest_misplacement(scanner: twin.Scanner, theirs: TheirScenario) -> float:
    def pose(part: object) -> np.ndarray:
        axes = part.coordinate_system
        return np.array([[each.x(), each.y(), each.z()] for each in (axes.u, axes.v, axes.w, axes.center)])

    ours, errors = [scanner.sources[0].position, *scanner.detectors[0].layout.pixels.centers[[0, 149, -1]]], []
    for frame in range(len(scanner.exposures.poses)):
        theirs.set_frame(frame)
        source, detector, stage = map(pose, (theirs.source, theirs.detector, theirs.stage))
        corners = detector[3] + 74.5 * 1.3 * np.array([(-1, 1), (1, 1), (1, -1)]) @ detector[:2]
        errors.append(scanner.to_phantom(frame, ours) - (np.vstack([source[3], corners]) - stage[3]) @ stage[:3].T)
    return float(np.abs(errors).max())


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
