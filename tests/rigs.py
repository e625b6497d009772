"""Small scanners and phantoms that many tests share."""

import numpy as np

import twin

WATER_60 = 0.02059  # 1/mm, from NIST
EXACT = twin.Analytic(noise=False)


def bench(collimator=None, layout=None, response=None, spectrum=None, detector=(), scanner=(), **source):
    """A source at y = −500 that faces a panel at y = 500."""
    settings = {"position": (0, -500, 0), "direction": (0, 1, 0), "photons": None if "mas" in source else 1e6} | source
    return twin.Scanner(
        sources=[
            twin.Source(
                spectrum=spectrum or twin.Spectrum.line(60),
                collimator=collimator or twin.PencilBeam(diameter=1),
                **settings,
            )
        ],
        detectors=[
            twin.Detector(
                name="panel",
                layout=layout or twin.Panel(center=(0, 500, 0), shape=(1, 257), pitch=2.0),
                response=response or twin.IdealCounter(),
                **dict(detector),
            )
        ],
        **dict(scanner),
    )


def ct(
    beam="fan",
    *,
    scale=1.0,
    magnification=2.0,
    views=120,
    arc_deg=360,
    rows=1,
    columns=96,
    motion=None,
    photons=1e9,
    **layout,
):
    """A CT scanner at 60 keV whose field of view is about 192·scale across."""
    near, far = 400 * scale, 400 * scale * magnification
    pitch, shape = 192 * scale / columns * (1 if beam == "parallel" else magnification), (rows, columns)
    collimator = twin.ConeBeam(opening_deg=60)
    if beam == "parallel":
        collimator = twin.ParallelBeam(width=500 * scale, height=300 * scale)
    if beam == "arc":
        pixels = twin.Arc(focus=(0, -near, 0), radius=far, shape=shape, pitch=pitch, **layout)
    else:
        pixels = twin.Panel(center=(0, far - near, 0), shape=shape, pitch=pitch, **layout)
    motion = motion or twin.Rotation(views=views, arc_deg=arc_deg)
    return bench(collimator, pixels, position=(0, -near, 0), photons=photons, scanner={"motion": motion})


def slab(material, thickness):
    return twin.Phantom([twin.Box(material=material, size=(400, thickness, 400))])


def disc(radius=60.0, material="water", center=(0, 0, 0)):
    return twin.Phantom([twin.Cylinder(material=material, radius=radius, height=20 * radius, center=center)])


def mean_within(image, radius, center=(0, 0)):
    return float(image.where(np.hypot(image.x - center[0], image.y - center[1]) < radius).mean())


def total(scanner, phantom=None, engine=EXACT):
    return float(scanner.acquire(phantom or twin.Phantom([]), engine, seed=0).counts["panel"].sum())


def random_phantom(random, reach=60.0, count=5):
    shapes = []
    for _ in range(count):
        sizes = random.uniform(0.15, 0.8, 3) * reach
        common = {
            "material": str(random.choice(["water", "pvc", "aluminium", "delrin", "cotton"])),
            "center": random.uniform(-0.5, 0.5, 3) * reach,
            "rotation_deg": random.uniform(0, 360, 3),
        }
        shapes.append(
            [
                twin.Box(size=2 * sizes, **common),
                twin.Cylinder(radius=sizes[:2], height=2 * sizes[2], **common),
                twin.Ellipsoid(radii=sizes, **common),
                twin.Sphere(radius=sizes[0], **common),
            ][random.integers(4)]
        )
    return twin.Phantom(shapes)


def random_scanner(random):
    """Anything valid: any collimator, layout and motion, looking across the origin from any side."""
    axis = random.normal(size=3)
    axis /= np.linalg.norm(axis)
    near, far = random.uniform(250, 500, 2)
    collimator = [
        twin.PencilBeam(diameter=random.uniform(2, 30)),
        twin.ParallelBeam(width=random.uniform(20, 120), height=random.uniform(10, 60)),
        twin.FanBeam(opening_deg=random.uniform(5, 30), thickness_deg=random.uniform(1, 6)),
        twin.ConeBeam(opening_deg=random.uniform(4, 25)),
        twin.RectangularBeam(width_deg=random.uniform(4, 25), height_deg=random.uniform(2, 12)),
    ][random.integers(5)]
    shape, pitch = (int(random.integers(2, 5)), int(random.integers(4, 9))), random.uniform(15, 30, 2)
    panel = twin.Panel(center=axis * far, normal=-axis + random.normal(0, 0.15, 3), shape=shape, pitch=pitch)
    layout = [
        panel,
        twin.Arc(focus=-axis * near, radius=near + far, shape=shape, pitch=pitch, offset=random.uniform(-5, 5, 2)),
        twin.FreePixels(centers=panel.pixels.centers + random.normal(0, 2, (panel.count, 3)), size=pitch * 0.9),
    ][random.integers(3)]
    motion = [
        twin.Rotation(views=3),
        twin.Belt(steps=2, step=15),
        twin.Sweep(steps=3, step_deg=1.5),
        twin.Poses(shifts=random.normal(0, 10, (2, 3)), rotations_deg=random.uniform(0, 360, (2, 3))),
        twin.Together([twin.Rotation(views=3), twin.Belt(steps=3, step=8)]),
    ][random.integers(5)]
    spectrum = twin.Spectrum.table(random.uniform(30, 140, 4), random.uniform(0.2, 1, 4))
    return bench(
        collimator,
        layout,
        spectrum=spectrum,
        position=-axis * near,
        direction=axis,
        focal_spot=random.choice([0.0, 2.0]),
        bow_tie=twin.BowTie(material="Al", angles_deg=(0, 15), thickness=(1, 20)) if random.random() < 0.3 else None,
        scanner={"motion": motion, "world": random.choice(["air", "vacuum"])},
    )
