"""Drives the viewer as a user would, and saves its window to docs/pictures. Arguments name the scenes to take."""

import sys
import time
from pathlib import Path

from PIL import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

import phantoms
import scanners
import twin
from twin.loading.exhibits import Exhibit
from twin.loading.samples import run as sample
from twin.viewer.settings_tree import VALUE
from twin.viewer.state.readings import Reading
from twin.viewer.workbench import Workbench, workbench_of

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "pictures"


def settle(bench: Workbench) -> None:
    """Wait for the work in the background, and for the window to catch up."""
    quiet = 0
    while quiet < 5:
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)  # as a running event loop would
        time.sleep(0.05)
        quiet = 0 if bench.what_if.busy or bench.inspector.rows.job or bench.three_d.busy else quiet + 1


def save(bench: Workbench, name: str) -> None:
    settle(bench)
    picture = Image.fromarray(bench.viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
    picture.save(FOLDER / name, optimize=True)
    print(f"Wrote docs/pictures/{name}", flush=True)


def result(bench: Workbench) -> None:
    bench.open([sample("diffraction_imaging")])
    bench.viewer.dims.ndisplay = 2
    bench.inspector.plots.draw_region.click()
    region = bench.viewer.layers["region"]
    corners = [(0, y, x) for y, x in ((-15, -95), (-15, -50), (30, -50), (30, -95))]
    region.add([region.world_to_data(corner) for corner in corners], shape_type="ellipse")
    bench.inspector.plots.draw_region.click()
    save(bench, "viewer.png")


def what_if(bench: Workbench) -> None:
    bench.open([sample("dual_energy_ct")])
    panel = bench.what_if
    bench.tabs.setCurrentWidget(panel)
    panel.search.setText("kvp")
    panel.tree.rows["scanner.sources.high.spectrum.kvp"].setText(VALUE, "160")
    for exposure in "as typed", "for an equal dose":
        settle(bench)
        panel.exposure.textActivated.emit(exposure)
        panel.run.click()
    settle(bench)
    panel.tree.setCurrentItem(panel.tree.rows["scanner.sources.high.spectrum.kvp"])
    bench.viewer.scene.camera.zoom *= 1.3
    save(bench, "viewer-what-if.png")


def volume(bench: Workbench) -> None:
    changes = {
        "sources.*.collimator.height": 564,
        "detectors.layout.shape": (140, 160),
        "detectors.layout.pitch": (4, 3),
        "grid": twin.Grid(shape=(140, 84, 128), spacing=(4, 3, 3)),
    }
    scanner = scanners.dual_energy_ct(views=120, columns=160, rows=2).with_changes(changes)
    scan = scanner.acquire(phantoms.cabin_bag(seed=1), twin.Analytic(samples=4), seed=0)
    bench.open([Exhibit("cabin bag", scanner, scan.phantom, scan, twin.FBP().reconstruct(scan))])
    bench.inspector.click((2, 18, 130))
    settle(bench)
    bench.viewer.scene.camera.zoom *= 1.15
    save(bench, "viewer-volume.png")


def study(bench: Workbench) -> None:
    vary = {"sources.high.spectrum.kvp": [130, 160], "motion.views": [30, 90]}
    scanner, figures = scanners.dual_energy_ct(views=90, columns=192), ["nmse", "ssim", "tube_load"]
    asked = twin.Study(scanner, phantoms.luggage(seed=1), method="fbp", engine="analytic", figures=figures, vary=vary)
    bench.open_studies({"voltage and views": asked.run()})
    bench.study.tables["voltage and views"].pick(2)
    save(bench, "viewer-study.png")


def monte_carlo(bench: Workbench) -> None:
    source = twin.Source(
        spectrum=twin.Spectrum.tube(100, filters={"Al": 3.0}),
        position=(0, -330, 0),
        collimator=twin.RectangularBeam(width_deg=30, height_deg=15),
        photons=1e7,
    )
    panel = twin.Detector(name="panel", layout=twin.Panel(center=(0, 220, 0), shape=(16, 32), pitch=9.0))
    scanner = twin.Scanner(sources=[source], detectors=[panel], motion=twin.Rotation(views=6, arc_deg=90))
    phantom = twin.Phantom(
        [
            twin.Cylinder(material="water", radius=70, height=140),
            twin.Cylinder(material="bone", radius=16, height=120, center=(30, 10, 0)),
            twin.Sphere(material="copper", radius=7, center=(-30, -20, 0)),
        ]
    )
    engine = twin.MonteCarlo(
        histories=200_000, noise=False, listed_histories=40, dose_grid=twin.Grid(shape=(15, 15, 15), spacing=10)
    )
    scan = scanner.acquire(phantom, engine, seed=0)
    bench.open([Exhibit("cone beam", scanner, phantom, scan)])
    bench.inspector.picker.pick(Reading("panel", {"view": 2, "row": 8}))
    save(bench, "viewer-readings.png")
    bench.show_view("cone beam: scanner")
    bench.viewer.layers["grid"].visible = False
    bench.viewer.scene.camera.zoom *= 1.25
    save(bench, "viewer-scanner.png")


def row(bench: Workbench) -> None:
    bench.open([sample("translational_compton")])
    bench.inspector.picker.show_row.click()
    settle(bench)
    bench.inspector.click((0, 6.5, 24.5))
    save(bench, "viewer-row.png")


SCENES = {
    "volume": volume,
    "study": study,
    "result": result,
    "what-if": what_if,
    "monte-carlo": monte_carlo,
    "row": row,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SCENES):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(SCENES)}.")
    for name in sys.argv[1:] or SCENES:
        viewer = twin.view(block=False)
        viewer.window.resize(1400, 940)
        SCENES[name](workbench_of(viewer))
        viewer.close()
