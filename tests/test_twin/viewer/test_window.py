"""A real window, worked with the mouse and the keyboard."""

import threading

import attrs
import numpy as np
import pytest
import rigs
import trimesh

import twin
from twin.formats import native
from twin.loading.exhibits import exhibits


def voxel(image, x, y, z):
    place = {dim: value for dim, value in zip("xyz", (x, y, z), strict=True) if dim in image.dims}
    return image.sel(place, method="nearest")


def expected_curve(result, point):
    if "scatter" in result.maps:
        return voxel(result.maps["scatter"], *point).values
    if "compton" in result.maps:
        return [float(voxel(result.attenuation(energy), *point)) for energy in range(30, 151, 5)]
    return [float(voxel(result.maps[result.main], *point))]


def test_a_dropped_file_lies_in_millimetres_and_a_click_plots_its_voxel(user, modality, tmp_path):
    exhibit, (x, y, z) = modality
    result, viewer = exhibit.result, user.viewer
    result.save(tmp_path / "mine.twin.h5")
    layer = viewer.open(tmp_path / "mine.twin.h5", plugin="scanner-twin")[0]
    user.wait(lambda: user.bench.exhibits)
    assert user.bench.subject.currentText() == "mine: result" and layer in viewer.layers
    assert viewer.layers.units is not None and viewer.dims.axis_labels[-1] == "x (mm)"
    for each in viewer.layers:
        assert each.data_to_world(np.zeros(each.ndim))[-1] == pytest.approx(result.grid.axis("x")[0])
        assert each.scale[-1] == pytest.approx(result.grid.spacing_xyz[0])
    if exhibit.name == "bragg":
        assert viewer.dims.axis_labels[0].startswith("q (1/Å)")
        user.click(x, viewer.scene.camera.center[-2])
    else:
        assert [str(unit) for unit in viewer.layers.units[-3:]] == ["millimeter"] * 3
        viewer.dims.set_point(viewer.dims.ndim - 3, z)
        materials = viewer.layers["materials"]
        assert materials.data[tuple(np.round(materials.world_to_data((z, y, x))).astype(int))] == 1
        user.click(x, y)
    found, truth = user.bench.inspector.plots.chart.curves[:2]
    assert found.y == pytest.approx(expected_curve(result, (x, y, z)), rel=1e-5)
    assert truth.label == f"truth: {exhibit.phantom.materials[0].name}"
    drawn = user.bench.inspector.plots.figure.axes[0]
    assert (drawn.lines[0].get_ydata() if drawn.lines else [drawn.patches[0].get_width()]) == pytest.approx(found.y)


def test_the_energy_slider_and_a_drawn_region(user, experiment):
    exhibit, viewer = experiment("dual_energy"), user.viewer
    user.bench.open([exhibit])
    user.choose(user.bench.variant, "attenuation by energy")
    assert viewer.dims.axis_labels[0] == "energy (keV)" and viewer.dims.point[0] == 60
    viewer.dims.set_point(0, 100)
    assert "energy = 100 keV" in viewer.canvas.overlays.text.text
    image = exhibit.result.attenuation(100)
    assert viewer.layers[0].get_value((100, 0, 64, -92), world=True) == pytest.approx(float(voxel(image, -92, 64, 0)))
    user.wait()
    user.bench.inspector.plots.draw_region.click()
    user.drag((-120, 30), (-60, 90))
    chart, inside = user.bench.inspector.plots.chart, image.sel(x=slice(-120, -60), y=slice(30, 90))
    assert chart.title.startswith(f"Mean of {inside.size} voxels")
    assert chart.curves[0].y[chart.curves[0].x == 100] == pytest.approx(float(inside.mean()), rel=1e-5)
    assert chart.curves[2].label.startswith("water")
    user.bench.inspector.plots.library.setText("watr")
    user.bench.inspector.plots.library.editingFinished.emit()
    assert "Did you mean 'water'" in user.bench.inspector.plots.note.text()


def test_a_click_in_three_dimensions_picks_the_brightest_voxel_behind_it(user, experiment):
    exhibit = experiment("own")
    user.bench.open([exhibit])
    user.wait()
    user.viewer.dims.ndisplay = 3
    user.viewer.scene.camera.set_view_direction(view_direction=(-1, 0, 0), up_direction=(0, 1, 0))
    user.click(30, 14)
    column = exhibit.result.maps["attenuation"].sel(x=30, y=14)
    assert user.bench.inspector.plots.chart.curves[0].y == pytest.approx([float(column.max())])


def test_a_reading_shows_its_row_in_the_volume(user, experiment):
    exhibit, viewer = experiment("dual_energy"), user.viewer
    user.bench.open([exhibit])
    user.choose(user.bench.subject, "dual_energy: readings")
    assert viewer.dims.axis_labels == ("source", "row (mm)", "view (deg)", "column (mm)")
    counts = exhibit.scan.counts["panel"].sel(source="low", view=90).isel(row=0)
    column = float(counts.column[40])
    user.click(column, 90)
    assert user.bench.inspector.plots.chart.curves[0].y == pytest.approx(counts.values)
    user.click(column, 90, twice=True)
    user.finish()
    row = viewer.layers["matrix row"]
    # At 90° the rays run along −x, and the columns along +y.
    lengths, y = row.data[0].sum(axis=1), row.translate[1] + row.scale[1] * np.arange(row.data.shape[1])
    assert user.bench.subject.currentText() == "dual_energy: result"
    assert (lengths.sum(), lengths @ y / lengths.sum()) == pytest.approx((512 * 0.928, column), rel=1e-3)


def test_the_scanner_moves_with_the_exposure_and_its_pixels_can_be_picked(user, transported):
    viewer = user.viewer
    user.bench.open(exhibits([transported]))
    assert [layer.name for layer in viewer.layers][:3] == ["panel (counts)", "primary", "compton"]
    assert viewer.canvas.grid.enabled and not any(layer.rgb for layer in viewer.layers)
    user.choose(user.bench.subject, "scan: scanner")
    assert viewer.dims.ndisplay == 3 and viewer.dims.nsteps[0] == 4 and viewer.layers.units is not None
    assert viewer.layers["sources"].data == pytest.approx(np.array([(0, -400, 0)]))
    viewer.dims.set_current_step(0, 1)
    assert viewer.layers["sources"].data == pytest.approx(np.array([(0, 0, 400)]))
    assert viewer.layers["pixel centres"].data[:, 2] == pytest.approx(-400)
    assert "view = 90 deg" in viewer.canvas.overlays.text.text
    picture = viewer.screenshot(flash=False)[..., :3].reshape(-1, 3)
    assert (np.abs(picture - np.array((255, 77, 77))).sum(axis=1) < 10).sum() > 20  # the source is really drawn
    viewer.scene.camera.set_view_direction(view_direction=(-1, 0, 0), up_direction=(0, 1, 0))
    _, y, x = viewer.layers["pixel centres"].data[5]
    user.click(x, y)
    user.finish()
    place = user.bench.inspector.picker.reading.place
    assert (place["view"], place["column"]) == (1, 5) and "matrix row" in viewer.layers


def test_fixtures_turn_with_sources_that_fire_together(user):
    ring, scanner, viewer = trimesh.creation.annulus(20, 30, 10), rigs.ct(views=4, columns=6), user.viewer
    part = twin.Mesh(vertices=ring.vertices, faces=ring.faces, material="Al")
    bore = twin.Box(material="air", size=(4, 4, 4), center=(25, -300, 0))
    changes = {
        "sources": [scanner.sources[0], scanner.sources[0].with_changes({"position": (50, -400, 0)})],
        "fixtures": [part.with_changes({"center": (0, -300, 0)}), bore],
        "motion": [scanner.motion, twin.SimultaneousSources()],
    }
    user.bench.open(exhibits([scanner.with_changes(changes).acquire(twin.Phantom([part]), seed=0)]))
    user.choose(user.bench.subject, "scan: scanner")
    assert viewer.dims.nsteps[0] == 4  # one for each view, and not for each source
    viewer.dims.set_current_step(0, 1)
    for name, middle in ("fixtures", (0, 0, 300)), ("bores", (0, 25, 300)):
        assert viewer.layers[name].vertices.mean(axis=0) == pytest.approx(middle, abs=1e-6)
    assert len(viewer.layers["phantom"].faces) == len(ring.faces)  # and not its hull's
    lit = viewer.layers["firing source"].data
    assert lit[lit[:, 0] == 1, 1:] == pytest.approx(np.array([(0, 0, 400), (0, 50, 400)]))
    assert "view = 90 deg   source = 0 + 1" in viewer.canvas.overlays.text.text
    user.bench.inspector.click((1, *viewer.layers["pixel centres"].data[4]), (0, -1, 0, 0))
    user.finish()
    assert user.bench.inspector.picker.reading.place == {"view": 1, "row": 0, "column": 4}
    assert viewer.dims.current_step[0] == 1


def test_a_changed_setting_runs_beside_the_previous_result(user, experiment, tmp_path, monkeypatch):
    exhibit, panel, viewer = experiment("own"), user.bench.what_if, user.viewer
    user.bench.open([exhibit])
    user.type("scanner.motion.views", "-3")
    assert "must be at least 1, not -3" in panel.message.text() and not panel.run.isEnabled()
    assert "at least 1" in panel.about.text()
    user.type("scanner.motion.views", "4")
    user.choose(panel.method, "sirt")
    user.type("reconstructor.iterations", "7")
    user.run()
    user.finish()

    scanner = exhibit.scanner.with_changes({"motion.views": 4})
    expected = twin.SIRT(iterations=7).reconstruct(scanner.acquire(exhibit.phantom, exhibit.scan.engine, seed=0))
    truth, old, new = (viewer.layers[name] for name in ("truth", "own", "run 1"))
    assert np.asarray(new.data) == pytest.approx(expected.maps["attenuation"].values)
    assert np.asarray(old.data) == pytest.approx(exhibit.result.maps["attenuation"].values)
    assert (
        len({viewer.canvas.grid.position(viewer.layers.index(each), viewer.layers) for each in (truth, old, new)}) == 3
    )
    old.contrast_limits = (0.001, 0.01)
    assert list(new.contrast_limits) == list(truth.contrast_limits) == [0.001, 0.01]
    cells = user.cells(table := panel.scores.table)
    assert list(map(float, cells["nmse"])) == pytest.approx(
        [twin.score(each)["nmse"] for each in (exhibit.result, expected)], rel=0.01
    )
    assert cells["changes"][1] == "motion.views = 4; reconstructor = SIRT"
    assert table.isVisible() and not table.horizontalScrollBar().maximum()
    assert "times that of own" in panel.message.text()  # a quarter of the views, and so of the dose
    user.bench.inspector.click((4, 14, 30))
    values = [float(voxel(each.maps["attenuation"], 30, 14, 4)) for each in (exhibit.result, expected)]
    assert [curve.y[0] for curve in user.bench.inspector.plots.chart.curves[:2]] == pytest.approx(values)

    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getSaveFileName", lambda *_: (str(tmp_path / "new.toml"), ""))
    panel.save.click()
    assert twin.load(tmp_path / "new.toml").reconstructor() == twin.SIRT(iterations=7)
    assert "twin run new.toml new-phantom.toml" in panel.message.text()

    user.type("scanner.detectors.panel.layout.normal", "0, 1, 0")
    user.run()
    user.finish()
    assert "never reaches" in panel.message.text() and "run 1" in viewer.layers and panel.run.isEnabled()


STEP = threading.Semaphore(0)


class Stepwise(twin.Reconstructor):
    """Its image is the number of the iteration, and each waits for the test."""

    def solve(self, problem):
        for number in range(1, 100):
            assert STEP.acquire(timeout=600)
            yield problem.zeros() + number, {}


def test_iterations_show_as_they_come_and_can_be_cancelled(user, experiment):
    panel, viewer = user.bench.what_if, user.viewer
    user.bench.open([experiment("own")])
    panel.design = attrs.evolve(panel.design, reconstructor=Stepwise())
    user.run()
    for number in 1, 2:
        STEP.release()
        user.wait(lambda number=number: f"run 1, iteration {number}" in viewer.layers)
        assert (np.asarray(viewer.layers[f"run 1, iteration {number}"].data) == number).all()
    assert not panel.run.isEnabled()
    panel.cancel.click()
    STEP.release()
    user.finish()
    assert panel.message.text() == "Cancelled." and panel.run.isEnabled()
    assert [each.name for each in user.bench.exhibits] == ["own"] and viewer.layers[0].name.startswith("attenuation")

    user.choose(panel.engine, "mc")
    user.type("engine.histories", "1e10")
    user.run()
    user.wait(lambda: panel.message.text().startswith("Monte Carlo: "))
    panel.cancel.click()
    user.finish()
    assert panel.message.text() == "Cancelled."


def test_files_dropped_together_are_compared_and_can_be_saved_over(user, experiment, tmp_path, monkeypatch):
    monkeypatch.setattr(native, "LAZY_BYTES", 100)
    result, path = experiment("own").result, tmp_path / "open.twin.h5"
    result.save(path)
    result.save(tmp_path / "other.twin.h5")
    user.viewer.open([path, tmp_path / "other.twin.h5"], plugin="scanner-twin")
    user.wait(lambda: len(user.bench.exhibits) == 2)
    assert [layer.name for layer in user.viewer.layers][::2] == ["truth", "open", "other"]
    attrs.evolve(result, maps=result.maps * 2).save(path)
    user.wait(lambda: "saved again" in user.bench.hint.text())
    assert np.asarray(user.viewer.layers["open"].data) == pytest.approx(2 * result.maps["attenuation"].values)


def test_a_dock_that_is_closed_and_opened_again_keeps_what_was_open(user, experiment):
    from twin.viewer.workbench import workbench_of

    user.bench.open([experiment("own")])
    count = len(user.viewer.layers)
    user.bench.parent().destroyOnClose()
    user.wait()
    user.bench = workbench_of(user.viewer)
    user.wait()
    user.click(30, 14)
    assert len(user.viewer.layers) == count and user.bench.inspector.plots.chart.curves[0].label == "own"


def test_the_sample_menu(user, monkeypatch):
    from npe2 import PluginManager

    import scanners
    from twin.loading import samples
    from twin.viewer import plugin

    offered = PluginManager.instance().get_manifest("scanner-twin").contributions.sample_data
    assert {getattr(scanners, each.key) for each in offered} == set(samples.SAMPLES)
    assert all(getattr(plugin, each.command.partition(".")[2]).args == (each.key,) for each in offered)
    monkeypatch.setitem(
        samples.SAMPLES,
        scanners.translational_compton,
        samples.Sample("derenzo", {"pixels": 24, "gap": 6.0, "phantom.size": 24.0}),
    )
    layers = user.viewer.open_sample("scanner-twin", "translational_compton")
    user.wait(lambda: user.bench.exhibits)
    assert layers[0].data.shape == (1, 24, 24) and user.bench.what_if.design.scanner.name == "translational_compton"


def test_other_programs_files_are_left_to_other_readers(display, tmp_path):
    import h5py

    from twin.viewer.plugin import reader_for

    h5py.File(tmp_path / "other.h5", "w").close()
    (tmp_path / "other.toml").write_text("[project]\nname = 'x'\n")
    assert reader_for(str(tmp_path / "other.h5")) is reader_for(str(tmp_path / "other.toml")) is None
    assert reader_for(str(tmp_path / "part.xtekct")) is not None


def test_a_line_scanner_shows_radiographs_and_runs_again(user):
    import scanners

    scanner = scanners.line_scanner(pitch=12.8, speed=3200, length=200)
    user.bench.open(exhibits([scanner.acquire(twin.Phantom([twin.Sphere(material="water", radius=80)]), seed=0)]))
    assert user.bench.subject.currentText() == "scan: radiographs"
    assert [layer.rgb for layer in user.viewer.layers] == [True, True]
    user.run()
    user.finish()
    assert user.bench.subject.currentText() == "run 1: radiographs"
    for variant in "effective_atomic_number", "in colour":
        user.choose(user.bench.variant, variant)
    user.choose(user.bench.subject, "scan: radiographs")
    red, green, blue = user.viewer.layers[0].data.min(axis=(0, 1))
    assert red > green > blue
