"""Tiny experiments of every modality, and a real window, on Xvfb if there is no display."""

import atexit
import gc
import os
import shutil
import subprocess
import sys
import time
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
import rigs
import xarray as xr

import phantoms
import scanners
import twin
from twin.loading.exhibits import Exhibit


def rod(material, x, y, radius):
    return twin.Cylinder(material=material, radius=radius, height=60, center=(x, y, 0))


def dual_energy():
    scanner = scanners.dual_energy_ct(views=30, columns=64).with_changes({"options": {"iterations": 15}})
    return scanner.with_changes({"method": "cgls"}), [rod("water", -90, 60, 70), rod("aluminium", 110, -70, 40)], {}


def limited_view():
    changes = {"motion.steps": 9, "motion.step_deg": 1.5, "detectors.layout.groups": 6, "detectors.response.bins": 4}
    changes |= {"grid": twin.Grid(shape=(10, 12), spacing=16.0), "method": "tv", "options": {"iterations": 10}}
    shapes = [rod(twin.Material("water", density=0.1), -24, 24, 40)]
    return scanners.limited_view_compton(3).with_changes(changes), shapes, {"scatter_points": 24}


def translational():
    scanner = scanners.translational_compton(pixels=24, gap=6).with_changes({"options.iterations": 30})
    return scanner, [rod("water", -4, 5, 5)], {}


def bragg():
    scanner = scanners.bragg_scatter(sources=3, columns=30, bare=True)
    changes = {"model.q_count": 100, "model.q_max": 0.6, "method": "mlem", "options": {"iterations": 30}}
    return scanner.with_changes(changes), [twin.Box(material="graphite", size=(60, 60, 60), center=(-70, 0, 0))], {}


def diffraction():
    changes = {"motion.steps": 2, "grid.shape": (2, 4, 4), "grid.spacing": (40, 60, 100), "model.samples": 128}
    changes |= {"model.q_bins": 16, "detectors.scatter.response": twin.BinnedCounter(edges=(28, 140), bins=56)}
    shapes = [twin.Box(material="water", size=(200, 120, 400), center=(-100, 0, 0))]
    scanner = scanners.diffraction_imaging(sources=2, depths=6, mas=100).with_changes(changes)
    return scanner.with_changes({"options": {"iterations": 10}}), shapes, {"scatter_points": 2048}


def own():
    """No preset's: a cone beam, with a grid of three slices that is off the origin."""
    grid = twin.Grid(shape=(3, 12, 16), spacing=(16.0, 8.0, 8.0), center=(10, -6, 4))
    scanner = rigs.ct(views=16, rows=4, columns=24).with_changes({"grid": grid, "detectors.layout.pitch": (24, 16)})
    return scanner, [rod("water", 30, 10, 24)], {}


# Each with a point (x, y, z) inside its first shape.
MODALITIES = {
    "dual_energy": (dual_energy, (-92, 64, 0)),
    "limited_view": (limited_view, (-24, 24, 0)),
    "translational": (translational, (-3.5, 5.5, 0)),
    "bragg": (bragg, (-70, 0, 0)),
    "diffraction": (diffraction, (-50, 30, 20)),
    "own": (own, (30, 14, 4)),
}


@cache
def _experiment(name):
    scanner, shapes, settings = MODALITIES[name][0]()
    phantom = twin.Phantom(shapes)
    scan = scanner.acquire(phantom, twin.Analytic(noise=False, samples=4, **settings), seed=0)
    return scan, scanner.reconstructor().reconstruct(scan)


@pytest.fixture(scope="session")
def experiment():
    def exhibit(name):
        scan, result = _experiment(name)
        return Exhibit(name, scan.scanner, scan.phantom, scan, result)

    return exhibit


@pytest.fixture(params=MODALITIES)
def modality(request, experiment):
    return experiment(request.param), MODALITIES[request.param][1]


@pytest.fixture(scope="session")
def transported():
    """A Monte Carlo scan with three energy bins, which napari would take for colours."""
    scanner = rigs.ct(views=4, rows=2, columns=18)
    scanner = scanner.with_changes({"detectors.response": twin.BinnedCounter(edges=(10, 70), bins=3)})
    grid = twin.Grid(shape=(3, 5, 5), spacing=20, center=(20, 0, 0))
    engine = twin.MonteCarlo(histories=4000, noise=False, listed_histories=30, dose_grid=grid)
    return scanner.acquire(phantoms.water_cylinder(), engine, seed=0)


@pytest.fixture(scope="session")
def balls():
    """A volume of true maps: water, aluminium and steel in light packing. Below y = −25 it is unseen."""
    places = {"water": (-30, 10, 12), "aluminium": (30, 10, -12), "steel": (0, -10, 0), "pmma": (30, -38, 12)}
    shapes = [twin.Sphere(material=name, radius=12, center=place) for name, place in places.items()]
    phantom = twin.Phantom([twin.Box(material=twin.Material("cotton", density=0.1), size=(96, 96, 60)), *shapes])
    grid = twin.Grid(shape=(17, 26, 34), spacing=(4.0, 4.0, 3.0))
    maps = phantom.truth(grid, samples=2).drop_vars("hounsfield")
    unseen = grid.label(np.where(grid.points()[:, 1] < -25, 0.5, 0.49).reshape(grid.shape), "")
    made = {"grid": grid, "scanner": rigs.ct(), "method": {"type": "CGLS"}, "history": xr.Dataset(), "phantom": phantom}
    return twin.Reconstruction(maps=maps.assign(unseen=unseen), main="attenuation", **made), places


@pytest.fixture(scope="session")
def studied(experiment, tmp_path_factory):
    """A study's folder and its results. The row with no views fails."""
    own, folder = experiment("own"), tmp_path_factory.mktemp("study")
    settings = {"engine": own.scan.engine, "equal": None, "repeats": 1, "name": "<b>views</b>"}
    study = twin.Study(own.scanner, own.phantom, vary={"motion.views": [2, 16, 0]}, **settings)
    with pytest.warns(twin.TwinWarning, match="1 of 3 points failed"), twin.cluster(workers=0):
        return folder, study.run(folder)


@pytest.fixture(scope="session")
def display(need):
    need(find_spec("napari") and find_spec("PyQt6"), "the viewer extra is not installed")
    if sys.platform != "linux" or os.environ.get("DISPLAY"):
        yield
        return
    need(shutil.which("Xvfb"), "there is no display, and Xvfb is not installed")
    reading, writing = os.pipe()
    command = ["Xvfb", "-displayfd", str(writing), "-screen", "0", "1280x900x24", "-nolisten", "tcp", "-noreset"]
    server = subprocess.Popen(command, pass_fds=[writing], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    atexit.register(server.terminate)  # not sooner: Qt outlives the fixtures, and aborts if its display goes
    os.close(writing)
    with os.fdopen(reading) as pipe:
        number = pipe.readline().strip()
    need(number, "Xvfb did not start")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", f":{number}")
        yield


@pytest.fixture(scope="session")
def viewer(display, need, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
        try:
            made = twin.view(block=False)
        except twin.TwinError as error:
            need(False, str(error))
        made.window.resize(1150, 800)
        gc.freeze()  # napari collects garbage at each change of its layers, and the suite's heap is large
        yield made
        gc.unfreeze()
        made.close()


class User:
    """Works the window with the mouse and the keyboard."""

    def __init__(self, viewer):
        from twin.viewer.workbench import workbench_of

        self.viewer, self.bench = viewer, workbench_of(viewer)
        self.faults = []
        self.canvas = viewer.window._qt_viewer.canvas.native

    def wait(self, done=lambda: True):
        from qtpy.QtWidgets import QApplication

        deadline = time.monotonic() + 600  # only so that a fault cannot hang the suite
        QApplication.processEvents()
        while not done():
            if self.faults:
                raise self.faults.pop()
            assert time.monotonic() < deadline
            time.sleep(0.01)
            QApplication.processEvents()

    def finish(self):
        bench = self.bench
        self.wait(
            lambda: not (bench.what_if.busy or bench.inspector.rows.job or bench.three_d.busy or bench.planes.busy)
        )

    def on_screen(self, across, up):
        """Where a place in the world is drawn, if x runs to the right and y upwards."""
        from qtpy.QtCore import QPoint

        camera = self.viewer.scene.camera
        offset = np.subtract((up, across), camera.center[-2:]) * camera.zoom
        return QPoint(round(self.canvas.width() / 2 + offset[1]), round(self.canvas.height() / 2 - offset[0]))

    def click(self, across, up, *, twice=False):
        from qtpy.QtCore import Qt
        from qtpy.QtTest import QTest

        self.wait()
        QTest.mouseMove(self.canvas, self.on_screen(across, up))
        press = QTest.mouseDClick if twice else QTest.mouseClick
        press(self.canvas, Qt.MouseButton.LeftButton, pos=self.on_screen(across, up))

    def drag(self, start, end):
        from qtpy.QtCore import Qt
        from qtpy.QtTest import QTest

        QTest.mousePress(self.canvas, Qt.MouseButton.LeftButton, pos=self.on_screen(*start))
        for place in np.linspace(start, end, 3)[1:]:
            QTest.mouseMove(self.canvas, self.on_screen(*place))
            QTest.qWait(40)  # napari drops moves that come too fast
        QTest.mouseRelease(self.canvas, Qt.MouseButton.LeftButton, pos=self.on_screen(*end))

    def type(self, path, text):
        from qtpy.QtCore import Qt
        from qtpy.QtTest import QTest
        from qtpy.QtWidgets import QLineEdit

        tree = self.bench.what_if.tree
        self.bench.tabs.setCurrentWidget(self.bench.what_if)
        self.wait()  # a new window must be shown before a cell can be edited
        tree.setCurrentItem(tree.rows[path], 0)
        tree.setCurrentItem(tree.rows[path], 1)
        editor = tree.indexWidget(tree.currentIndex())
        assert isinstance(editor, QLineEdit)
        editor.selectAll()
        QTest.keyClicks(editor, text)
        QTest.keyClick(editor, Qt.Key.Key_Return)
        self.wait()
        self.wait()

    def choose(self, box, text):
        assert box.findText(text) >= 0
        box.setCurrentText(text)
        box.textActivated.emit(text)

    def cells(self, table):
        """A table's columns by their headings, as they are on the screen."""
        model = table.model()
        return {
            model.headerData(at, table.horizontalHeader().orientation()).replace("\n", " "): [
                model.index(row, at).data() for row in range(model.rowCount())
            ]
            for at in range(model.columnCount())
        }

    def run(self):
        self.bench.what_if.run.click()
        self.wait()


@pytest.fixture
def user(viewer, monkeypatch):
    """An empty workbench. An error in a Qt slot, or a warning that napari shows, fails the test."""
    from napari.utils.notifications import notification_manager

    made = User(viewer)
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: made.faults.append(error))
    notification_manager.records.clear()
    yield made
    made.bench.close_all()
    made.finish()
    if made.faults:
        raise made.faults[0]
    assert [each.message for each in notification_manager.records] == []
