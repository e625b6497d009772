"""Maps of iodine and gadolinium: their accuracy, their noise, and spectra that share no rays."""

import attrs
import numpy as np
from runner import Report

import twin
from twin.plots import pictures

AGENTS, PLACES = ["water", "I", "Gd"], {"I": 25, "Gd": -25}
IDEAL = twin.BinnedCounter(edges=(20, 33, 50, 65, 80, 120))
REAL = IDEAL.with_changes({"sensor": twin.Sensor(material="CdTe", thickness=2), "resolution": 6})
EXACT, RAYS, SCANS = twin.Analytic(noise=False), 20_000, 12


def tube(kvp: float, name: str = "a", position: tuple[float, ...] = (0, -500, 0)) -> twin.Source:
    beam, spectrum = twin.FanBeam(opening_deg=16, thickness_deg=0.3), twin.Spectrum.tube(kvp, filters={"Al": 6})
    return twin.Source(name=name, spectrum=spectrum, position=position, mas=0.5, collimator=beam)


def row(response: object, name: str = "a", center: tuple[float, ...] = (0, 500, 0)) -> twin.Detector:
    return twin.Detector(name=name, layout=twin.Panel(center=center, shape=(1, 256), pitch=(2, 1)), response=response)


def ct(response: object, names: list[str]) -> twin.Scanner:
    parts = {"motion": twin.Rotation(views=180), "grid": twin.Grid(shape=(128, 128), spacing=1)}
    return twin.Scanner(
        sources=[tube(120)], detectors=[row(response)], model=twin.Transmission(materials=names), **parts
    )


def solution(elements: list[str]) -> twin.Material:
    """10 mg/ml of each."""
    total = 1 + 0.01 * len(elements)
    return twin.Material.mixture({"water": 1 / total} | dict.fromkeys(elements, 0.01 / total), total)


def vials(names: list[str]) -> twin.Phantom:
    own = [
        twin.Cylinder(material=solution([each]), radius=10, height=50, center=(PLACES[each], 0, 0))
        for each in names[1:]
    ]
    return twin.Phantom([twin.Cylinder(material="water", radius=50, height=50), *own])


def accuracy(report: Report, what: str, result: twin.Reconstruction, names: list[str]) -> None:
    means = {
        (name, x): 1000 * float(result.maps[name].sel(x=slice(x - 5, x + 5), y=slice(-5, 5)).mean())
        for name in names[1:]
        for x in PLACES.values()
    }
    own = [means.pop((name, PLACES[name])) for name in names[1:]]
    report.figure(f"{what}: worst error of 10 mg/ml, %", max(abs(10 * each - 100) for each in own), most=3)
    report.figure(f"{what}: most where there is none, mg/ml", max(map(abs, means.values())), most=0.3)


def noise_of_a_ray(report: Report, what: str, scanner: twin.Scanner, names: list[str]) -> None:
    ray = scanner.with_changes({"detectors.layout.shape": (1, 1), "motion.views": 1})
    rod = twin.Phantom([twin.Cylinder(material=solution(names[1:]), radius=25, height=50, label="rod")])
    bound = (50 * twin.Prediction(ray, rod).cramer_rao("rod", names).value.values) ** 2
    problem = ray.model.problem(ray.with_changes({"motion.views": RAYS}).acquire(rod, seed=0), ray.grid)
    for name, ratio in zip(names, problem.data.var(axis=0) / bound, strict=True):
        report.figure(f"{what}, {name}: variance over the Cramér-Rao bound", ratio, least=0.9, most=1.1)


def noise_of_a_map(report: Report, what: str, scanner: twin.Scanner, names: list[str]) -> None:
    scans = [scanner.acquire(vials(names), seed=seed) for seed in range(SCANS)]
    maps = [twin.FBP(predict_noise=not at).reconstruct(scan).maps for at, scan in enumerate(scans)]
    for name in names:
        variance = np.var([each[name][32:96, 32:96] for each in maps], axis=0, ddof=1).mean()
        ratio = float((maps[0][f"{name}_noise"][32:96, 32:96] ** 2).mean()) / variance
        report.figure(
            f"{what}, {name}: FBP's predicted variance over that of repeated scans", ratio, least=0.9, most=1.1
        )


def run(report: Report) -> None:
    for what, response, names in (
        ("ideal bins", IDEAL, AGENTS),
        ("CdTe", REAL, AGENTS),
        ("sandwich", "sandwich", AGENTS[:2]),
    ):
        scanner = ct(response, names)
        scan = scanner.acquire(vials(names), EXACT)
        results = {
            name: twin.reconstructor(name, predict_noise=False).reconstruct(scan)
            for name in ("fbp", "cgls", "one_step")
        }
        for name, result in results.items():
            accuracy(report, f"{what}, {name}", result, names)
        noise_of_a_ray(report, what, scanner, names)
        noise_of_a_map(report, what, scanner.with_changes({"motion.views": 90}), names)

    one = ct("gos", AGENTS[:2])
    apart = {
        "dual source": {
            "sources": [tube(80), tube(140, "b", (500, 0, 0))],
            "detectors": [row("gos"), row("gos", "b", (-500, 0, 0))],
        },
        "kVp switching": {
            "sources": [tube(80), tube(140, "b")],
            "motion": twin.Together([twin.Rotation(views=360), twin.SwitchedSources()]),
        },
    }
    results = {}
    for what, changes in apart.items():
        results[what] = twin.OneStep(predict_noise=False).reconstruct(
            one.with_changes(changes).acquire(vials(AGENTS[:2]), EXACT)
        )
        accuracy(report, f"{what}, one_step", results[what], AGENTS[:2])
    pictures.side_by_side({what: attrs.evolve(each, main="I") for what, each in results.items()}, report.path(".png"))
