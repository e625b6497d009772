"""AAPM TG-195 cases 1, 2 and 4, built from public components alone."""

import csv
from collections.abc import Iterator

import numpy as np
from runner import DATA, Report

import twin

FOLDER = DATA / "tg195"
TISSUE = twin.Material.mixture(
    {"H": 0.105, "C": 0.256, "N": 0.027, "O": 0.602, "Na": 0.001, "P": 0.002, "S": 0.003, "Cl": 0.002, "K": 0.002}, 1.03
)
PMMA = twin.Material("PMMA", structure=twin.IndependentAtoms())  # as in the four reference codes
REGIONS = [(-180, -180), (0, -180), (-90, -90), (0, -90), (0, 0), (90, 90), (180, 180)]
VOLUMES = [
    (0, -150, 0),
    (-150, 0, 0),
    (0, 0, 0),
    (150, 0, 0),
    (0, 150, 0),
    (0, 0, -60),
    (0, 0, -30),
    (0, 0, 30),
    (0, 0, 60),
]
KINDS = {
    "Primary": "primary",
    "Single Compton": "compton",
    "Single Rayleigh": "coherent",
    "Multiple Scatter": "multiple",
}
LAYERS = {
    "30 keV": (2.272932, 4.545864),
    "100 keV": (15.11, 30.22),
    "30 kVp": (0.3431, 0.7663),
    "100 kVp": (3.949784, 9.839998),
}

Rows = Iterator[tuple[str, str, float, float]]  # quantity, region, eV per photon, its error


def table(name: str) -> np.ndarray:
    """The first two columns of a file's rows of numbers."""
    with (FOLDER / name).open(encoding="utf-8-sig") as file:
        return np.array([row[:2] for row in csv.reader(file) if len(row) > 1 and row[0][:1].isdigit()], float).T


def spectrum(name: str) -> twin.Spectrum:
    number, unit = name.split()
    return (
        twin.Spectrum.line(float(number)) if unit == "keV" else twin.Spectrum.table(*table(f"spectrum_{number}kVp.csv"))
    )


def along_z(beam: str, collimator, detector: twin.Detector) -> twin.Scanner:
    source = twin.Source(
        spectrum=spectrum(beam), position=(0, 0, 0), direction=(0, 0, 1), collimator=collimator, photons=1
    )
    return twin.Scanner(sources=[source], detectors=[detector], world="air")


def case_1(report: Report, histories: int) -> None:
    """Plain transport, so that the primary photons too are simulated."""
    energies, absorption = table("air_energy_absorption.csv")
    counter = twin.BinnedCounter(edges=(0.125, 100.125), bins=400)  # centred on the spectra's energies
    disc = twin.Detector(layout=twin.Panel(center=(0, 0, 1000), shape=(1, 1), pitch=10.0), response=counter)
    engine = twin.MonteCarlo(histories=histories, variance_reduction=False, noise=False)
    for beam, layers in LAYERS.items():
        scanner = along_z(beam, twin.ConeBeam(opening_deg=2 * np.degrees(np.arctan(5 / 1000))), disc)

        def kerma(*shapes, scanner: twin.Scanner = scanner) -> tuple[float, float]:
            transport = scanner.acquire(twin.Phantom(shapes), engine, seed=len(shapes)).transport
            counts, errors = (each["detector"].sel(kind="primary") for each in (transport.parts, transport.errors))
            per_photon = counts.energy * np.interp(counts.energy, energies, absorption)
            return float((counts * per_photon).sum()), float(((errors * per_photon) ** 2).sum()) ** 0.5

        in_air = kerma()[0]
        for thickness, expected in zip(layers, (0.5, 0.25), strict=True):
            behind, error = kerma(
                twin.Cylinder(material="Al", radius=20, height=thickness, center=(0, 0, 100 + thickness / 2))
            )
            what = f"case 1, {beam}, {thickness:.4g} mm: kerma ratio (±{100 * error / behind:.2f}%)"
            report.figure(what, behind / in_air, least=0.98 * expected, most=1.02 * expected)


def case_2(beam: str, name: str, histories: int) -> Rows:
    wide = 2 * np.degrees(np.arctan(195 / 1800))
    full = beam == "full field"
    collimator = twin.RectangularBeam(width_deg=wide, height_deg=wide) if full else twin.PencilBeam(diameter=1e-6)
    centers = [(x, y, 1800) for x, y in np.divide(REGIONS, 1 if full else 3)]
    plane = twin.Detector(
        layout=twin.FreePixels(centers=centers, size=30, normals=(0, 0, -1)), response=twin.EnergyIntegrating()
    )
    cubes = [twin.Box(material=TISSUE, size=(30, 30, 30), center=(x, y, z + 1650)) for x, y, z in VOLUMES]
    body = twin.Phantom([twin.Box(material=TISSUE, size=(390, 390, 200), center=(0, 0, 1650)), *cubes])
    scanner = along_z(name, collimator, plane)
    if full:  # absorbed energy gains nothing from variance reduction
        plain = twin.MonteCarlo(histories=4 * 10**7, variance_reduction=False, noise=False)
        run = scanner.acquire(body, plain, seed=1).transport
        ledger = run.energy.sel(place="phantom") * 1e3
        yield "Energy Dep. In Body", "Whole Body", float(ledger.energy), float(ledger.error)
        yield from _by_shape("Energy Dep. In VOI", run)
    # Single scatter is the noisiest tally, and its histories are cheap when they stop there.
    slab, engines = (
        twin.Phantom(body.shapes[:1]),
        (
            twin.MonteCarlo(histories=histories, noise=False),
            twin.MonteCarlo(histories=8 * histories, max_scatters=1, noise=False),
        ),
    )
    whole, single = (scanner.acquire(slab, engine, seed=2).transport for engine in engines)
    for pixel in range(len(REGIONS)):
        found = {
            title: [1e3 * float(each["detector"].sel(kind=kind)[pixel]) for each in (run.parts, run.errors)]
            for title, kind in KINDS.items()
            for run in [whole if kind == "multiple" else single]
        }
        scatter, errors = np.transpose(list(found.values())[1:])
        yield "Scatter Energy", str(pixel + 1), scatter.sum(), np.linalg.norm(errors)
        for title, (value, error) in found.items():
            yield f"{title} Energy", str(pixel + 1), value, error


def case_4(beam: str, name: str, histories: int) -> Rows:
    opening, thickness = 2 * np.degrees(np.arctan(np.array([160, float(beam.split()[0]) / 2]) / 600))
    fan = twin.RectangularBeam(width_deg=opening, height_deg=thickness)
    source = twin.Source(spectrum=spectrum(name), position=(0, -600, 0), collimator=fan, photons=1)
    panel = twin.Detector(layout=twin.Panel(center=(0, 400, 0), shape=(1, 1), pitch=100.0))
    slabs = [twin.Cylinder(material=PMMA, radius=160, height=10, center=(0, 0, z)) for z in (0, 10, 20, 30)]
    body = twin.Phantom([twin.Cylinder(material=PMMA, radius=160, height=3000), *slabs])
    engine = twin.MonteCarlo(histories=histories, variance_reduction=False, noise=False)
    yield from _by_shape(
        "Energy Dep. In Segment",
        twin.Scanner(sources=[source], detectors=[panel], world="air").acquire(body, engine, seed=4).transport,
    )


def _by_shape(quantity: str, run) -> Rows:
    absorbed = run.absorbed * 1e3
    for shape in range(1, absorbed.sizes["shape"]):
        yield quantity, str(shape), float(absorbed.energy[shape]), float(absorbed.error[shape])


def run(report: Report) -> None:
    case_1(report, 2 * 10**6)
    with (FOLDER / "results.csv").open(encoding="utf-8") as file:
        reference = list(csv.DictReader(file))
    lines = ["case,beam,spectrum,quantity,region,ours,error_percent,reference,ratio,lowest,highest,within"]
    for case, beam, name in dict.fromkeys((row["case"], row["beam"], row["spectrum"]) for row in reference):
        histories = {"full field": 3 * 10**6, "pencil": 3 * 10**5}.get(beam, 4 * 10**6)
        ours = {row[:2]: row[2:] for row in (case_2 if case == "2" else case_4)(beam, name, histories)}
        groups: dict[str, list[tuple[float, float, bool]]] = {}
        for row in reference:
            if (row["case"], row["beam"], row["spectrum"]) == (case, beam, name):
                (value, error), mean = ours[row["quantity"], row["region"]], float(row["ev_per_photon"])
                low, high = float(row["lowest_ratio"]) - 0.02, float(row["highest_ratio"]) + 0.02
                within = low <= value / mean <= high
                groups.setdefault(row["quantity"], []).append((value / mean, 100 * error / value, within))
                figures = (
                    f"{value:.5g},{100 * error / value:.2f},{mean},{value / mean:.4f},{low:.3f},{high:.3f},{within}"
                )
                lines.append(",".join([case, beam, name, row["quantity"], row["region"], figures]))
        for quantity, rows in groups.items():
            ratios, _, within = np.transpose(rows)
            what = f"case {case}, {beam}, {name}, {quantity} ({len(rows)}): {min(ratios):.3f}–{max(ratios):.3f}; out"
            report.figure(what, len(rows) - within.sum(), most=0)
        report.figure(
            f"case {case}, {beam}, {name}: largest statistical error, %",
            max(row[1] for rows in groups.values() for row in rows),
            most=1,
        )
    report.path(".csv").write_text("\n".join(lines) + "\n", "utf-8")
