"""Set-ups and estimators for sensors and tubes. The tests use them small, and `tools/validate sensors` at full size."""

import numpy as np
from rigs import EXACT, bench

import twin

NOTHING = twin.Phantom([])
TUBE = twin.Spectrum.tube(70, filters={"Al": 3})


def counter(material="CdTe", thickness=1.6, edges=(5, 55, 70), sensor=(), **settings):
    return twin.BinnedCounter(
        edges=edges, sensor=twin.Sensor(material=material, thickness=thickness, **dict(sensor)), **settings
    )


def flooded(response, pitch, shape, per_pixel, spectrum=None, views=1, detector=(), groups=None, **scanner):
    """A panel in an even, parallel beam. Its views are repeats."""
    width = 2 * pitch * max(shape)
    layout = twin.Panel(center=(0, 500, 0), shape=shape, pitch=pitch, **({"groups": groups} if groups else {}))
    scanner |= {"motion": twin.Rotation(angles_deg=(0,) * views)}
    beam = twin.ParallelBeam(width=width, height=width)
    return bench(beam, layout, response, spectrum, detector, scanner, photons=per_pixel * (width / pitch) ** 2)


def counts(scanner, phantom=NOTHING, seed=None):
    engine = EXACT if seed is None else twin.Analytic(samples=16 if phantom.shapes else 1)
    return scanner.acquire(phantom, engine, seed=seed).counts["panel"].values


def peak_share(response, pitch, energy=60):
    below, peak = counts(flooded(response, pitch, (3, 3), 1, twin.Spectrum.line(energy)))[0, 1, 1]
    return peak / (below + peak)


def tilted(response, tilt_deg, energy, **layout):
    """A thin pencil on the middle of a panel that is turned about z."""
    normal = np.sin(np.radians(tilt_deg)), -np.cos(np.radians(tilt_deg)), 0
    panel = twin.Panel(center=(0, 500, 0), normal=normal, **{"shape": (1, 201), "pitch": 0.1} | layout)
    return bench(twin.PencilBeam(diameter=0.01), panel, response, twin.Spectrum.line(energy))


def noise_power(images, pitch, bands=4):
    """Of images (repeats, rows, columns) along the columns' axis, in bands; and each band's frequencies."""
    window = np.hanning(images.shape[2])  # or the strong low frequencies would leak into the rest
    lines = (images / images.mean() - 1).mean(axis=1) * window / np.sqrt((window**2).mean())
    power = (np.abs(np.fft.rfft(lines)) ** 2).mean(axis=0)[1:] * pitch**2 * images.shape[1] / images.shape[2]
    frequencies = np.fft.rfftfreq(images.shape[2], pitch)[1:]
    return np.array([each.mean() for each in np.array_split(power, bands)]), np.array_split(frequencies, bands)


def noise_power_over_predicted(response, pitch, repeats, per_pixel=3000):
    scanner = flooded(response, pitch, (96, 96), per_pixel, TUBE, repeats)
    images = counts(scanner, seed=0).reshape(repeats, 96, 96, -1).sum(axis=3)
    found, bands = noise_power(np.concatenate([images, images.swapaxes(1, 2)]), pitch)
    nps = scanner.detectors[0].quality(TUBE, per_pixel / pitch**2).nps
    return found / [np.interp(band, nps.frequency, nps).mean() for band in bands]


def hotelling(scanner, one, other):
    """d′ of the linear observer that learns the noise from half of the drawn views, and is scored on the rest."""
    scans = [
        counts(scanner, each, seed).reshape(len(scanner.motion.angles_deg), -1)
        for seed, each in enumerate((one, other))
    ]
    single, half = scanner.with_changes({"motion.angles_deg": (0,)}), len(scans[0]) // 2
    change = (counts(single, other) - counts(single, one)).ravel()
    template = np.linalg.solve(sum(np.cov(each[:half].T) for each in scans), change)
    scores = [each[half:] @ template for each in scans]
    return (scores[1].mean() - scores[0].mean()) / np.sqrt((scores[0].var() + scores[1].var()) / 2)


def heel_over_spekpy(kvp, angles_deg, anode="W", anode_angle_deg=12.0):
    """Photons and energy per steradian over SpekPy's, relative to the central ray's. Angles rise to the cathode."""
    import spekpy

    tube = twin.Spectrum.tube(
        kvp, filters={"Al": 2.5 if kvp > 50 else 0.5}, anode=anode, anode_angle_deg=anode_angle_deg
    )
    slopes = np.tan(np.radians([0, *angles_deg]))
    towards = np.column_stack([0 * slopes, 1 + 0 * slopes, -slopes])
    pixels = twin.FreePixels(centers=1000 * towards - (0, 500, 0), size=0.1, normals=-towards)
    beam, ours, theirs = twin.RectangularBeam(width_deg=1, height_deg=2 * max(map(abs, angles_deg)) + 0.1), [], []
    for response in twin.IdealCounter(), twin.EnergyIntegrating():
        ours.append(counts(bench(beam, pixels, response, tube, mas=1, anode_side=(0, 0, 1))).ravel())
    for slope in slopes:
        model = spekpy.Spek(kvp=kvp, th=anode_angle_deg, targ=anode, x=100 * slope, z=100).filter(
            "Al", tube.filters["Al"]
        )
        theirs.append((model.get_flu(), model.get_eflu()))
    ratios = np.transpose(ours) / theirs
    return ratios[1:] / ratios[0]
