"""Compton scatter of Cs-137 from a rod, among lead shields and in air, beside Lukas Kostal's measurement of 2023."""

import numpy as np
from matplotlib.figure import Figure
from runner import DATA, Report

import twin
from twin.plots.pictures import save_figure

_EDGES = np.arange(50.0, 801, 10)
_ROD = twin.Cylinder(material=twin.Material("Al", 84.31 / (np.pi * 10)), radius=10, height=100)
_NARROW = 24  # degrees
_CRYSTAL = 19.05  # its radius


def _outwards(angle_deg: float) -> np.ndarray:
    """Angles run from the side opposite the detector, which stands on the y axis."""
    return np.array([np.sin(np.radians(angle_deg)), -np.cos(np.radians(angle_deg)), 0])


def _block(angle_deg: float, near: float, far: float, width: float = 97) -> twin.Box:
    center = _outwards(angle_deg) * (near + far) / 2
    return twin.Box(material="Pb", size=(width, far - near, 100), center=center, rotation_deg=angle_deg)


def _rod(angle_deg: float, near: float, far: float, radius: float, material: str = "air") -> twin.Cylinder:
    center = _outwards(angle_deg) * (near + far) / 2
    return twin.Cylinder(
        material=material, radius=radius, height=far - near, center=center, rotation_deg=(90, 0, angle_deg)
    )


def apparatus(angle: float, block_angle: float, block_distance: float, *, bore: float = 10) -> twin.Scanner:
    """The round crystal is one square pixel of the same area and length."""
    fixtures = [
        _block(block_angle, block_distance, block_distance + 200, width=50),
        *(_block(angle, 150, 200), _block(angle, 204, 254), _rod(angle, 150, 169, 4), _rod(angle, 169, 254, 6)),
        _rod(angle, 177.5, 179.5, 6, "Al"),
        *(_block(180, 150, 250), _rod(180, 150, 165, bore), _rod(180, 165, 210, 22.3), _rod(180, 210, 250, 31)),
        *(_rod(180, 167.5, 218.8, 21.5, "Al"), _rod(180, 167.9, 218.8, 19.5)),
    ]
    source = twin.Source(
        spectrum=twin.Spectrum.line(661.657),  # the barium X-rays lie below the threshold
        position=180 * _outwards(angle),
        collimator=twin.ConeBeam(opening_deg=360),
        photons=3.7e6 * 0.5 ** (1107 / (30.08 * 365.25)) * 0.851,
    )
    counter = twin.BinnedCounter(
        edges=_EDGES, sensor=twin.Sensor(material="NaI", thickness=50.8), resolution=[(0, 0), (662, 0.082 * 662)]
    )
    face = twin.FreePixels(centers=np.array([[0, 168.0, 0]]), size=_CRYSTAL * np.pi**0.5)
    crystal = twin.Detector(name="crystal", layout=face, response=counter)
    return twin.Scanner(sources=[source], detectors=[crystal], fixtures=fixtures, world="air", exposure_time=1.0)


def _rates(scanner: twin.Scanner) -> tuple[np.ndarray, float]:
    """Counts per second in each bin, and the standard error of their sum.

    The few photons that head for the bore make most counts, so they get a run of their own.
    """
    source, counts, variance = scanner.sources[0], 0.0, 0.0
    for way, opening in (-1, _NARROW), (1, 360 - _NARROW):
        share, cone = np.sin(np.radians(opening / 4)) ** 2, twin.ConeBeam(opening_deg=opening)
        part = source.with_changes(
            {"direction": way * np.array(source.position), "collimator": cone, "photons": source.photons * share}
        )
        engine = twin.MonteCarlo(histories=(1 if way < 0 else 6) * 10**6, noise=False)
        scan = scanner.with_changes({"sources": [part]}).acquire(twin.Phantom([_ROD]), engine, seed=0)
        counts += scan.counts["crystal"].values.ravel()
        variance += float(np.sqrt((scan.transport.errors["crystal"] ** 2).sum("kind")).sum()) ** 2
    return counts, variance**0.5


def run(report: Report) -> None:
    """Nothing is fitted. The twin's own error is summed over bins as if they all moved together."""
    angles, measured, errors, *blocks = np.loadtxt(DATA / "compton_cs137/rates.csv", delimiter=",", skiprows=1).T
    places = list(zip(angles, *blocks, strict=True))
    spectra, own_errors = zip(*(_rates(apparatus(*place)) for place in places), strict=True)
    rates = np.sum(spectra, axis=1)
    in_peak = spectra[0][(_EDGES[:-1] >= 600) & (_EDGES[1:] <= 750)].sum() / rates[0]
    report.figure("share of the direct beam's counts in the peak", in_peak, least=0.32, most=0.42)
    scaled = rates * measured[0] / rates[0]
    for angle, found, truth, error in list(zip(angles, scaled, measured, errors, strict=True))[1:]:
        allowed = max(15, 200 * error / truth) if angle >= 20 else None
        what = f"{angle:.0f}°: the rate over that at 0° is off by, %"
        report.figure(what, 100 * (found / truth - 1), least=allowed and -allowed, most=allowed)
    report.figure("largest standard error of the twin's rates, %", 100 * max(own_errors / rates))
    report.figure("0°: the twin's rate over the measured", rates[0] / measured[0])
    report.figure("  with a bore of 9 mm", _rates(apparatus(*places[0], bore=9))[0].sum() / measured[0])
    for bore in 9, 11:
        back, straight = (_rates(apparatus(*places[at], bore=bore))[0].sum() for at in (13, 0))
        report.figure(
            f"130°, with a bore of {bore} mm: off by, %", 100 * (back / straight * measured[0] / measured[13] - 1)
        )
    for nearer in (2, 5):
        moved = _rates(apparatus(*places[1][:2], places[1][2] - nearer))[0].sum() * measured[0] / rates[0]
        report.figure(f"10°, with the block {nearer} mm nearer: off by, %", 100 * (moved / measured[1] - 1))
    figure = Figure((10, 4), layout="constrained")
    by_angle, by_energy = figure.subplots(1, 2)
    by_angle.errorbar(angles[2:], measured[2:], errors[2:], fmt="o", label="measured")
    by_angle.plot(angles[2:], scaled[2:], label="twin, scaled at 0°")
    by_angle.set(xlabel="scattering angle (°)", ylabel="counts per second", ylim=(0, None))
    for at in 0, 4, 9:
        by_energy.stairs(spectra[at] / rates[at], _EDGES, label=f"{angles[at]:.0f}°")
    by_energy.set(xlabel="pulse height (keV)", ylabel="share of the twin's counts")
    for axes in by_angle, by_energy:
        axes.legend()
    save_figure(figure, report.path(".png"))
