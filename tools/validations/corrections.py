"""The corrections of beam hardening, of stripes and of metal."""

import attrs
import numpy as np
from matplotlib.figure import Figure
from runner import DATA, Report
from scipy import ndimage

import phantoms
import scanners
import twin
from twin.design.scores import true_map
from twin.plots.pictures import save_figure

EXACT = twin.Analytic(noise=False, samples=4)


def run(report: Report) -> None:
    hardening(report)
    stripes(report)
    metal(report)


def fan(kvp: float, columns: int = 256, views: int = 240, **source: object) -> twin.Scanner:
    tube = twin.Source(
        spectrum=twin.Spectrum.tube(kvp, filters={"Al": 3}),
        position=(0, -500, 0),
        collimator=twin.FanBeam(opening_deg=45, thickness_deg=0.2),
        mas=1,
        **source,
    )
    layout = twin.Panel(center=(0, 500, 0), shape=(1, columns), pitch=(4, 768 / columns))
    row = twin.Detector(name="row", layout=layout, response="gos")
    return twin.Scanner(sources=[tube], detectors=[row], motion=twin.Rotation(views=views))


def hardening(report: Report) -> None:
    bow_tie = twin.BowTie(material="Al", angles_deg=(0, 5, 10, 20), thickness=(0, 3, 12, 30))
    cases = {
        "200 mm of water at 120 kVp": (fan(120), 100, 0),
        "300 mm at 80 kVp": (fan(80), 150, 0),
        "200 mm, 50 mm off the axis, behind a bow-tie": (fan(120, bow_tie=bow_tie), 100, 50),
    }
    for title, (scanner, radius, x) in cases.items():
        water = twin.Cylinder(material="water", radius=radius, height=100, center=(x, 0, 0))
        scan = scanner.acquire(twin.Phantom([water]), EXACT)
        for corrected in False, True:
            image = twin.FBP(correct_hardening=corrected).reconstruct(scan).hounsfield()
            means = ndimage.uniform_filter(image.values, 7)  # about 10 mm
            inner = means[np.hypot(image.x.values - x, image.y.values[:, None]) < radius - 12]
            about, most = title + ", corrected" * corrected, 5 if corrected else None
            report.figure(f"{about}: highest less lowest, HU", np.ptp(inner), most=most)
            report.figure(f"{about}: farthest from zero, HU", np.abs(inner).max(), most=most)


def stripes(report: Report) -> None:
    def rod(material: str, radius: float) -> twin.Cylinder:
        return twin.Cylinder(material=material, radius=radius, height=100)

    def image(scan: twin.Measurement, gains: object, corrected: bool) -> np.ndarray:
        faulty = attrs.evolve(scan, counts={name: each.values * gains for name, each in scan.counts.items()})
        return twin.FBP(correct_stripes=corrected).reconstruct(faulty).maps["attenuation"].values

    preset = scanners.dual_energy_ct(views=360, columns=256)
    centred = twin.Phantom([rod("water", 100), rod("pvc", 50), rod("water", 48), rod("aluminium", 1.5)])
    scans = {
        "a pin and a tube on the axis": fan(120, views=360).acquire(centred, twin.Analytic(samples=4), seed=0),
        "a bag": preset.with_changes({"sources": preset.sources[1:]}).acquire(phantoms.luggage(3), seed=0),
    }
    for title, scan in scans.items():
        clean = image(scan, 1, False)

        def left(gains: np.ndarray, scan: twin.Measurement = scan, clean: np.ndarray = clean) -> float:
            after, before = (np.linalg.norm(image(scan, gains, each) - clean) for each in (True, False))
            return after / before

        change = np.abs(image(scan, 1, True) - clean).max() / clean.max()
        report.figure(f"{title}: largest change without stripes, % of the peak", 100 * change, most=1)
        shares = np.array([left(1 + 0.05 * (np.arange(256) == column)) for column in range(33, 224, 6)])
        report.figure(f"{title}: the ring of a column that is 5% off, median share left", np.median(shares), most=0.1)
        report.figure(f"{title}: of {len(shares)} columns, those that leave over a tenth", (shares > 0.1).sum(), most=0)
        report.figure(f"{title}: all gains 1% off, share left", left(np.random.default_rng(0).normal(1, 0.01, 256)))

    tooth = twin.load(DATA / "ct" / "tooth.h5", pixel_size=1)
    figure = Figure((12, 6), layout="constrained")
    for panel, corrected in zip(figure.subplots(1, 2), (False, True), strict=True):
        found = image(tooth, 1, corrected)[0]
        panel.imshow(found[170:470, 170:470], "gray", vmin=-0.001, vmax=0.01)
        panel.set_title("corrected" if corrected else "as measured")
        # Rings stay in the mean along a half circle of the air round the tooth, and noise does not.
        radii, turns = np.arange(200, 290)[:, None], np.linspace(0, np.pi, 720)
        rings = ndimage.map_coordinates(found, [319.5 + radii * np.sin(turns), 319.5 + radii * np.cos(turns)], order=1)
        report.figure(f"tooth{', corrected' * corrected}: rings in the air, 10⁻⁶/mm", 1e6 * rings.mean(axis=1).std())
    save_figure(figure, report.path("_tooth.png"))


def metal(report: Report) -> None:
    """The error outside metal, in the bag. It is smoothed over 3 mm, so that streaks count and grain does not."""
    preset, figure = scanners.dual_energy_ct(views=360, columns=512), Figure((18, 7), layout="constrained")
    for seed, panels in enumerate(figure.subplots(2, 4).T, 1):
        source = preset.sources[seed % 2]
        scan = preset.with_changes({"sources": [source]}).acquire(
            phantoms.luggage(seed), twin.Analytic(samples=4), seed=0
        )
        errors = []
        for panel, corrected in zip(panels, (False, True), strict=True):
            result = twin.FBP(correct_hardening=True, correct_metal=corrected).reconstruct(scan)
            truth, image = true_map(result, "attenuation").values, result.maps["attenuation"].values
            away = (truth > 0) & ~ndimage.binary_dilation(truth > 0.12, iterations=2)
            streaks = ndimage.gaussian_filter((image - truth) * away, 1.5) / result.maps["hounsfield"].water_per_mm
            errors.append(1000 * np.sqrt(np.mean(streaks[away] ** 2)))
            title = f"bag {seed} at {source.spectrum.kvp:g} kVp{', corrected' * corrected}"
            report.figure(f"{title}: rms error outside metal, HU", errors[-1], most=errors[0] if corrected else None)
            report.figure(f"{title}: nmse of the whole image", twin.score(result)["nmse"])
            panel.imshow(image[50:206, 20:236], "gray", vmin=-0.005, vmax=0.03, origin="lower")
            panel.set(title=title, xticks=[], yticks=[])
    save_figure(figure, report.path("_metal.png"))
