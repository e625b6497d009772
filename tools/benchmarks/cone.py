"""Cone-beam projection, its adjoint and FDK beside RTK's, on 192³ voxels and 240 views of 256²."""

import numpy as np
from runner import Report, seconds

import twin
from twin.base.kernels import thread_count

SIZE, VIEWS, PIXELS = 192, 240, 256
TO_AXIS, TO_PANEL, PITCH = 500.0, 1000.0, 1.6
GRID = twin.Grid(shape=(SIZE,) * 3, spacing=1.0)
BALL = twin.Phantom([twin.Sphere(material="water", radius=70, center=(10, 5, 0))])


def cone_beam(views: int = VIEWS, pixels: int = PIXELS, **panel) -> twin.Scanner:
    beam = twin.RectangularBeam(width_deg=30, height_deg=30)
    source = twin.Source(spectrum=twin.Spectrum.line(60), position=(0, -TO_AXIS, 0), collimator=beam, photons=1e12)
    layout = twin.Panel(
        center=(0, TO_PANEL - TO_AXIS, 0), shape=(pixels, pixels), pitch=PITCH * PIXELS / pixels, **panel
    )
    return twin.Scanner(sources=[source], detectors=[twin.Detector(layout=layout)], motion=twin.Rotation(views=views))


def rtk_jobs(volume: np.ndarray, projections: np.ndarray) -> dict:
    """RTK turns about y, so its volume is ours as (y, z, x)."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(thread_count())
    kind, geometry = itk.Image[itk.F, 3], RTK.ThreeDCircularProjectionGeometry.New()
    for view in range(VIEWS):
        geometry.AddProjection(TO_AXIS, TO_PANEL, view * 360 / VIEWS)

    def image(values: np.ndarray, spacing: tuple[float, ...]):
        found = itk.image_from_array(np.ascontiguousarray(values, np.float32))
        found.SetSpacing(spacing)
        found.SetOrigin([-(size - 1) / 2 * step for size, step in zip(values.shape[::-1], spacing, strict=True)])
        return found

    def run(maker, empty: np.ndarray, given: np.ndarray, forward: bool) -> np.ndarray:
        step, spacings = maker.New(), [(1.0,) * 3, (PITCH, PITCH, 1.0)]
        step.SetInput(0, image(np.zeros_like(empty), spacings[forward]))
        step.SetInput(1, image(given, spacings[not forward]))
        step.SetGeometry(geometry)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    theirs = volume.transpose(1, 0, 2)[::-1]
    return {
        "projection": lambda: run(RTK.JosephForwardProjectionImageFilter[kind, kind], projections, theirs, True),
        "its adjoint": lambda: run(RTK.JosephBackProjectionImageFilter[kind, kind], theirs, projections, False),
        "FDK": lambda: run(RTK.FDKConeBeamReconstructionFilter[kind], theirs, projections, False),
    }


def run(report: Report) -> None:
    scanner = cone_beam()
    matrix, scan = scanner.system_matrix(GRID), scanner.acquire(BALL, twin.Analytic(noise=False, samples=1))
    volume = BALL.truth(GRID).attenuation.values.astype(np.float32)
    projections = matrix @ volume.ravel()
    ours = {
        "projection": lambda: matrix @ volume.ravel(),
        "its adjoint": lambda: matrix.T @ projections,
        "FDK": lambda: twin.FBP().reconstruct(scan, GRID),
    }
    theirs, times = rtk_jobs(volume, projections.reshape(VIEWS, PIXELS, PIXELS)), {}
    gap = theirs["projection"]().ravel() - projections
    report.figure(
        "projections' difference from RTK's, % of their norm",
        100 * np.linalg.norm(gap) / np.linalg.norm(projections),
        most=0.5,
    )
    for name, job in ours.items():
        times[name], peer = seconds(job), seconds(theirs[name], 1, warm=name == "FDK")
        report.figure(
            f"{name}: times RTK's speed ({times[name]:.2f} s and {peer:.1f} s, {thread_count()} threads each)",
            peer / times[name],
            least=8,
        )
    helix = twin.Together([twin.Rotation(views=VIEWS, arc_deg=720), twin.Belt(steps=VIEWS, step=60 / VIEWS)])
    others = {
        "a helix": scanner.with_changes({"motion": helix}),
        "a panel rolled by 1° and tilted by 2°": cone_beam(up=(0.0175, 0, 1), normal=(0, -1, 0.035)),
    }
    for name, each in others.items():
        other = each.system_matrix(GRID)
        both = seconds(lambda other=other: other.T @ (other @ volume.ravel()))
        report.figure(
            f"{name}: time of both over the circle's", both / (times["projection"] + times["its adjoint"]), most=2
        )
