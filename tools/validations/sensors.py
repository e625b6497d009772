"""Sensors and tubes: beside a direct simulation, closed forms, other codes and drawn scans; and two sweeps."""

import sys
import tempfile

import numpy as np
import xraylib
from runner import DATA, ROOT, Report
from scipy.io import loadmat

import twin

sys.path.insert(0, str(ROOT / "tests"))
import direct_slab
import sensor_rigs as rigs

THICKNESS = {"CdTe": 1.6, "CZT": 2.0, "Si": 0.5}


def peaks(report: Report) -> None:
    random = np.random.default_rng(0)
    for crystal, thickness in THICKNESS.items():
        for energy in (20, 60) if crystal == "Si" else (60, 100):
            found = direct_slab.deposits(crystal, thickness, energy, 1_000_000 if crystal == "Si" else 60_000, random)
            found = found[found[:, 0] <= np.unique(found[:, 0])[:50_000][-1]]
            for clouds in True, False:
                response = rigs.counter(
                    crystal, thickness, (5, energy - 5, energy + 10), {} if clouds else {"cloud": 0}
                )
                ours, theirs = [], []
                for pitch in (pitches := (0.055, 0.11, 0.25, 0.5, 1.0, 2.0)):
                    heights = direct_slab.pulses(crystal, thickness, found, pitch, random, clouds)[3]
                    theirs.append(100 * (heights >= energy - 5).sum() / (heights >= 5).sum())
                    ours.append(100 * rigs.peak_share(response, pitch, energy))
                title = f"{crystal}, {energy} keV, {'with' if clouds else 'without'} clouds"
                for pitch, share in (
                    zip(pitches, ours, strict=True) if (crystal, energy, clouds) == ("CdTe", 60, True) else ()
                ):
                    report.figure(f"{title}: counts in the peak at {pitch} mm, %", share)
                report.figure(
                    f"{title}: largest gap from the direct simulation, points",
                    np.abs(np.subtract(ours, theirs)).max(),
                    most=3,
                )


def efficiency(report: Report) -> None:
    for crystal, thickness in THICKNESS.items():
        formula, density = direct_slab.CRYSTALS[crystal][:2]
        depth = (xraylib.CS_Total_CP(formula, 100) - xraylib.CS_Rayl_CP(formula, 100)) * density * thickness / 10
        gaps = []
        for tilt in 0, 30, 45:
            scanner = rigs.tilted(rigs.counter(crystal, thickness, (1, 200), {"escape": False}), tilt, 100)
            for engine in rigs.EXACT, twin.MonteCarlo(histories=1000, variance_reduction=False, noise=False):
                counted = float(scanner.acquire(rigs.NOTHING, engine, seed=0).counts["panel"].sum())
                gaps.append(counted / 1e6 / -np.expm1(-depth / np.cos(np.radians(tilt))) - 1)
        report.figure(
            f"{crystal}: efficiency at 0°, 30° and 45° in both engines, largest gap, %",
            100 * np.abs(gaps).max(),
            most=2,
        )


def xcist(report: Report) -> None:
    file = loadmat(next((DATA / "detectors").glob("xcist*")), simplify_cells=True)
    for title, settings in ("defaults", {}), ("fitted", {"resolution": 10.0, "sensor": {"bias": 300.0}}):
        for energy in 40, 60, 100:
            edges = np.append(np.linspace(10, energy + 0.5, 4)[:3], 200)
            theirs = np.diff(np.interp(edges, file["Dvec0"] + 0.5, file["res_mat"][energy].cumsum()))
            response = rigs.counter("CZT", 1.6, tuple(edges), **settings)
            ours = rigs.counts(rigs.flooded(response, 0.25, (3, 3), 1, twin.Spectrum.line(energy + 0.5)))[0, 1, 1]
            gap = 100 * np.abs(ours / ours.sum() - theirs / theirs.sum()).max()
            report.figure(
                f"XCIST, {title}, {energy} keV: largest gap in a third, points", gap, most=5 if settings else None
            )


def hybrid_mantis(report: Report) -> None:
    line = np.loadtxt(DATA / "detectors" / "csi_columns" / "myimage.dat").reshape(101, 101).sum(axis=0)
    frequencies = np.arange(0.5, 10.1, 0.5)
    theirs = np.abs(np.exp(2j * np.pi * np.outer(frequencies, np.arange(101) * 0.009)) @ line) / line.sum()
    response = twin.response("csi", **{"sensor.thickness": 0.15})
    mtf = rigs.flooded(response, 0.009, (101, 101), 1).detectors[0].quality(twin.Spectrum.line(25)).mtf
    ours = np.interp(frequencies, mtf.frequency, mtf)
    report.figure("hybridMANTIS: largest gap in the MTF up to 10 /mm", np.abs(ours - theirs).max(), most=0.08)


def noise(report: Report) -> None:
    sharing = rigs.counter(edges=(10, 35, 80))
    for name, response, pitch in (
        ("csi", "csi", 0.1),
        ("gos", "gos", 1.0),
        ("sandwich", "sandwich", 0.8),
        ("CdTe", sharing, 0.11),
    ):
        gap = np.abs(rigs.noise_power_over_predicted(response, pitch, 600) - 1).max()
        report.figure(f"{name}: noise power of drawn flat fields in four bands, largest gap, %", 100 * gap, most=5)

    random, photons = np.random.default_rng(0), 60_000
    found = direct_slab.pulses("CdTe", 1.6, direct_slab.deposits("CdTe", 1.6, 60, photons, random), 0.11, random)
    fields = np.array([direct_slab.flat_field(found, photons, 96, 10, sharing.edges, random) for _ in range(600)])
    power, bands = rigs.noise_power(np.concatenate([fields, fields.swapaxes(1, 2)]).sum(axis=3), 0.11)
    nps = rigs.flooded(sharing, 0.11, (96, 96), 10).detectors[0].quality(twin.Spectrum.line(60), 10 / 0.11**2).nps
    gap = np.abs(power / [np.interp(band, nps.frequency, nps).mean() for band in bands] - 1).max()
    report.figure("CdTe: the same, of the direct simulation's flat fields, %", 100 * gap, most=5)

    scanner = rigs.flooded(sharing, 0.11, (10, 10), 2000, rigs.TUBE, 20_000)
    for name, shape in (
        ("a speck", twin.Sphere(material="bone", radius=0.2)),
        ("a sheet", twin.Box(material="water", size=(9, 0.4, 9))),
    ):
        other = twin.Phantom([shape])
        predicted = twin.Prediction(scanner.with_changes({"motion.angles_deg": (0,)}), rigs.NOTHING).detectability(
            other
        )
        found = rigs.hotelling(scanner, rigs.NOTHING, other)
        report.figure(
            f"{name}: predicted d′ ({predicted.value:.2f}) over an observer's on drawn scans",
            predicted.value / found,
            least=0.9,
            most=1.1,
        )


def heel(report: Report) -> None:
    for case in (80, (-11, -9, -4, 5, 12)), (140, (-6, -3, 6, 20), "W", 7.0), (28, (-14, -7, 8), "Mo", 16.0):
        gap = np.abs(rigs.heel_over_spekpy(*case) - 1).max()
        report.figure(f"heel at {case[0]} kV: largest gap from SpekPy in photons or energy, %", 100 * gap, most=3)


def fast_counter(pitch: float = 0.25) -> twin.Scanner:
    """2.4 mm of CdTe square, for 1 ms at 3·10⁸ photons per mm² and second."""
    response = rigs.counter(edges=(20, 34, 50, 70, 250), resolution=4, dead_time=20, pile_up_time=15)
    tube, side = twin.Spectrum.tube(120, filters={"Al": 6}), round(2.4 / pitch)
    return rigs.flooded(response, pitch, (side, side), 3e5 * pitch**2, tube, exposure_time=1e-3)


def sweeps(report: Report) -> None:
    water = twin.Phantom([twin.Box(material="water", size=(50, 100, 50), label="body")])
    by_pitch = twin.Study(
        fast_counter,
        water,
        figures=["cramer_rao"],
        region="body",
        materials=["water", "I"],
        equal=None,
        vary={"pitch": [0.06, 0.12, 0.2, 0.3, 0.4, 0.6, 0.8, 1.2]},
    )
    wires = [twin.Box(material="Al", size=(0.125, 0.2, 9), center=(x, 0, 0)) for x in np.arange(-1.5, 1.6, 0.25)]
    sheet = twin.Box(material="Al", size=(3.25, 0.1, 9))
    panel = rigs.flooded(twin.response("csi", electronic_noise=10), 0.05, (32, 80), 200, rigs.TUBE)
    path = "detectors.response.sensor.thickness"
    by_thickness = twin.Study(
        panel,
        twin.Phantom([sheet]),
        alternative=twin.Phantom(wires),
        equal=None,
        vary={path: [0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2]},
    )
    for study, varied, column, pick in (
        (by_pitch, "pitch", "cramer_rao.I", np.argmin),
        (by_thickness, path, "d_prime", np.argmax),
    ):
        with tempfile.TemporaryDirectory() as folder, twin.cluster(workers=0):
            table = study.run(folder).table
        for value, figure in zip(table[varied], table[column], strict=True):
            report.figure(f"{column} at a {varied.rpartition('.')[2]} of {value} mm", figure)
        report.figure(
            "  the best, mm", table[varied][pick(table[column])], least=table[varied][1], most=table[varied].iloc[-2]
        )


def run(report: Report) -> None:
    rigs.flooded("csi", 0.1, (64, 64), 1).detectors[0].quality(rigs.TUBE).draw(report.path(".png"))
    for part in peaks, efficiency, xcist, hybrid_mantis, noise, heel, sweeps:
        part(report)
