"""What the viewer shows, without a window."""

import json
import shlex
import threading
import time

import attrs
import numpy as np
import pytest
import rigs
from typer.testing import CliRunner

import scanners
import twin
from twin.base.errors import warn
from twin.cli import app
from twin.design.scores import true_map
from twin.loading import recipes, samples
from twin.loading.exhibits import Exhibit, exhibits
from twin.plots import curves, volumes
from twin.viewer.state import catalogue, images, readings, rows, scene, selection, trials
from twin.viewer.state.design import Design
from twin.viewer.state.jobs import Job
from twin.viewer.state.readings import Reading
from twin.viewer.state.scoreboard import Scoreboard


def named(page):
    return {layer.name: layer for layer in page.layers}


def finished(job):
    while job.running:
        time.sleep(0.01)
    return job


def scores(exhibit, design):
    board = Scoreboard()
    board.add(exhibit, design, "")
    return {name: board.entries[0].measure(name, None)[name][0] for name in ("mse", "nmse", "ssim")}


def test_every_page_gives_napari_what_it_needs(modality):
    exhibit, _ = modality
    views = catalogue.all_views([exhibit])
    assert [view.kind for view in views] == ["result", "readings", "scanner", "side by side"]
    for page in (view.page(variant) for view in views for variant in view.variants):
        assert not {"q", "energy"} & set(page.dims[1:-2])
        for layer in page.layers:
            data, options, kind = layer.as_tuple()
            count = len(options["scale"])
            assert options["units"] == [axis.world_unit for axis in page.axes][-count:]
            assert options["axis_labels"] == [axis.label for axis in page.axes][-count:]
            assert min(options["scale"]) > 0 and len(options["translate"]) == count
            if kind == "image":
                low, high = options["contrast_limits"]
                assert data.ndim == count and options["rgb"] is False and low < high < np.inf


def test_truth_difference_and_materials_are_in_register(modality):
    exhibit, point = modality
    result = exhibit.result
    page = images.result_page(exhibit, result.main)
    layers, truth = named(page), true_map(result, result.main).values
    close = {"rel": 1e-4, "abs": 1e-6 * truth.max()}
    assert layers["truth"].data.values.ravel() == pytest.approx(truth.ravel(), **close)
    assert layers["result − truth"].data.values.ravel() == pytest.approx(
        (result.maps[result.main].values - truth).ravel(), **close
    )
    at = tuple(axis.step_at(value) for axis, value in zip(page.axes[-3:], point[::-1], strict=True))
    assert layers["materials"].data[at] == 1
    assert 0.1 * truth.max() < page.layers[0].options["contrast_limits"][1] < 1.01 * truth.max()


def test_a_lazy_volume_slices_like_an_array(experiment):
    for exhibit, name in (
        (experiment("dual_energy"), volumes.BY_ENERGY),
        (experiment("diffraction"), "scatter"),
        (experiment("bragg"), "scatter"),
    ):
        for lazy in images.picture(exhibit.result, name), images.true_picture(exhibit.result, name):
            whole = lazy.values
            for key in np.s_[2, 0], np.s_[:, 0, 0, 1], np.s_[3, :, 0], np.s_[1:5:2, :, :, 2], np.s_[..., ::-1]:
                assert lazy.variable[key].values == pytest.approx(whole[key], rel=1e-5)


def test_the_library_names_what_is_there(experiment):
    for name, point, best in (
        ("dual_energy", (-92, 64, 0), "water"),
        ("bragg", (-70, 0, 0), "graphite"),
        ("diffraction", (-50, 30, 20), "water"),
    ):
        result = experiment(name).result
        near = np.flatnonzero(np.linalg.norm(result.grid.points() - point, axis=1) < 30)
        library = curves.library_from("graphite, salt, water") if name == "bragg" else None
        chart = curves.region_chart({name: (result, near)}, library)
        assert chart.curves[2].label.startswith(best), name
    assert "result.identify" in chart.note


def test_an_assumed_curve_says_so(experiment):
    assert "assumes" in curves.region_chart({"": (experiment("limited_view").result, np.array([76]))}).note


def test_outlines_become_voxels():
    grid = twin.Grid(shape=(3, 40, 50), spacing=(5.0, 2.0, 1.0), center=(10, -6, 0))
    x, y, z = grid.points().T

    def voxels(kind, *corners):
        return selection.voxels_in([selection.Outline(kind, "zyx", np.array(corners, float))], grid).tolist()

    box = (5, -20, 0), (5, -20, 30), (5, 0, 30), (5, 0, 0)
    assert voxels("ellipse", *box) == np.flatnonzero((z == 5) & (np.hypot((x - 15) / 15, (y + 10) / 10) <= 1)).tolist()
    upright = (-7, 1, 0), (2, 1, 0), (2, 1, 3), (-7, 1, 3)
    assert voxels("rectangle", *upright) == np.flatnonzero((y == 1) & (z < 2) & (x > 0) & (x < 3)).tolist()
    assert voxels("line", (0, 1, 0.2), (0, 1, 4.8)) == np.flatnonzero((y == 1) & (z == 0) & (x > 0) & (x < 5)).tolist()
    assert len(voxels("polygon", (0, 1.2, 0.1), (0, 1.3, 0.1), (0, 1.2, 0.2))) == 1
    assert voxels("rectangle", *np.add(box, (50, 0, 0))) == []


def brightest(counts):
    return dict(zip(counts.dims, map(int, np.unravel_index(counts.values.argmax(), counts.shape)), strict=True))


@pytest.mark.parametrize("name", ["own", "translational", "bragg"])
def test_a_row_times_the_truth_gives_its_reading(experiment, name):
    exhibit = experiment(name)
    detector = exhibit.scanner.detectors[0].name
    data = exhibit.scan.line_integrals() if name == "own" else exhibit.scan.counts[detector]
    if name == "own":
        data = data.where(abs(data.row) < 20, 0)
    scale = exhibit.scanner.sources[0].emitted_photons if name == "translational" else 1
    row = rows.matrix_row(exhibit, Reading(detector, brightest(data)))
    truth = true_map(exhibit.result, exhibit.result.main).values
    assert row.values.ravel() @ truth.ravel() * scale == pytest.approx(
        float(data.max()), rel=1e-4 if name == "bragg" else 0.1
    )


def test_a_compton_row_gives_the_counts_of_a_thin_object(experiment):
    exhibit = attrs.evolve(experiment("limited_view"), phantom=None, result=None)
    model, counts = exhibit.scanner.model, exhibit.scan.counts["short"]
    scattered = counts.where(exhibit.scan.air["short"].sum("energy") == 0, 0).where(counts.column > 0, 0)
    place = brightest(scattered.where(counts.source == "-22_5deg", 0))
    row = rows.matrix_row(exhibit, Reading("short", place))
    density = exhibit.scan.phantom.truth(row.grid)["density"].values
    assert model.bins == counts.sizes["energy"]
    assert row.values.ravel() @ density.ravel() == pytest.approx(float(counts[place]), rel=0.3)


def test_a_diffraction_row_lies_at_its_pixels_depth_and_q(experiment):
    exhibit = experiment("diffraction")
    place = {"source": 0, "belt": 1, "pixel": 7, "energy": 20}
    row, detector = rows.matrix_row(exhibit, Reading("scatter", place)), exhibit.scanner.detector("scatter")
    page = images.result_page(exhibit, "scatter")
    layer, peak = rows.row_layer(row, page)
    assert layer.data.shape == page.layers[0].data.shape
    depth = row.values.sum(axis=(0, 1, 3)) @ row.grid.axis("y") / row.values.sum()
    assert depth == pytest.approx(detector.collimator.focus[7, 1], abs=30)
    assert page.axes[0].values[peak["q"]] == pytest.approx(69 * np.sin(np.radians(2.3 / 2)) / 12.398, abs=0.01)
    ray = rows.matrix_row(exhibit, Reading("transmission", {"source": 0, "belt": 1, "pixel": 1, "layer": 0}))
    assert ray.values.sum() == pytest.approx(240, rel=0.02)
    with pytest.raises(twin.DataError, match="q_range"):
        rows.matrix_row(exhibit, Reading("scatter", place | {"energy": 55}))


def test_the_hardware_stands_where_the_scanner_says(modality):
    scanner = modality[0].scanner
    page, last = scene.scene_page(modality[0]), len(scanner.exposures.beam) - 1
    turn, shift, data = scanner.exposures.poses[last, :, :3], scanner.exposures.poses[last, :, 3], page.moving(last)
    source = turn @ scanner.sources[scanner.exposures.source[last]].position + shift
    assert named(page)["firing source"].data[last] == pytest.approx([last, *source[::-1]])
    centers = np.concatenate([each.layout.pixels.centers for each in scanner.detectors]) @ turn.T + shift
    assert data["detector pixels"][0].reshape(-1, 4, 3).mean(axis=1)[:, ::-1] == pytest.approx(centers)
    starts, spans = data["rays"][..., ::-1].transpose(1, 0, 2)
    forward = turn @ scanner.exposures.beam_frame[scanner.exposures.beam[last], 2]
    assert (starts - source) @ forward == pytest.approx(0, abs=1e-6) and (spans @ forward > 0).all()
    assert np.isfinite(data["collimators"]).all() and np.isfinite(data["beam"][0]).all()


def test_tracks_dose_and_kinds_are_the_transports_own(transported):
    exhibit, transport = exhibits([transported])[0], transported.transport
    layers, tracks = named(scene.scene_page(exhibit)), transport.tracks
    compton = np.column_stack([tracks[dim][tracks.event == "compton"] for dim in "zyx"])
    pink = np.array(layers["interactions"].options["face_color"]) == scene.EVENT_COLOURS["compton"]
    assert len(compton) > 10 and layers["interactions"].data[pink] == pytest.approx(compton)
    pink = np.array(layers["scattered tracks"].options["edge_color"]) == scene.EVENT_COLOURS["compton"]
    assert all(np.linalg.norm(compton - start, axis=1).min() == 0 for start in layers["scattered tracks"].data[pink, 0])
    dose = images.dose_page(exhibit, "dose").layers[0]
    factor = {"dose (mGy)": 1e-3, "dose (µGy)": 1e-6, "dose (nGy)": 1e-9}[dose.name]
    assert dose.data.values * factor == pytest.approx(transport.dose["dose"].values, rel=1e-5, abs=0)
    assert dose.as_tuple()[1]["translate"] == [-20, -40, -20]
    page = readings.readings_page(exhibit, "panel by kind of scatter")
    assert sum(layer.data for layer in page.layers[1:]) == pytest.approx(page.layers[0].data, rel=1e-4)
    assert named(page)["compton"].data == pytest.approx(
        transport.parts["panel"].sel(kind="compton").transpose(*page.dims).values
    )


def test_a_phantom_and_a_scanner_open_alone_or_together():
    block = twin.Voxels(indices=np.arange(8).reshape(2, 2, 2) % 2, materials=("air", "water"), spacing=20)
    phantom, single = twin.Phantom([block]), rigs.bench(layout=twin.FreePixels(centers=np.array([(0, 500, 0)]), size=5))
    density = catalogue.views_of(exhibits([phantom])[0])[0].page("density").layers[0]
    assert density.data[tuple(axis.step_at(10) for axis in density.axes)] == pytest.approx(1.0)
    (both,) = exhibits([single, phantom])
    assert "density (g/cm³)" in named(scene.scene_page(both))
    assert readings.readings_page(exhibits([single.acquire(phantom, seed=0)])[0], "panel").layers[0].data.shape == (
        1,
        1,
    )
    with pytest.raises(twin.DataError, match="ndarray cannot be viewed"):
        exhibits([np.zeros(3)])


def test_every_value_on_show_can_be_typed_back(modality):
    design = Design.of(modality[0]).with_engine("mc")
    leaves = [each for tree in design.settings() for each in tree.walk() if each.editable and not each.children]
    texts = {each.path: each.text for each in leaves if each.text != "(various)" and not each.text.endswith(" values")}
    assert len(texts) > 40 and design.changed(texts).changes_since(design) == []


def test_a_changed_design_runs_and_its_files_hold_it(modality, tmp_path):
    exhibit = modality[0]
    source = exhibit.scanner.sources[0]
    output = "mas" if source.mas else "photons"
    own = "*" if len(exhibit.scanner.sources) > 1 else "source"
    design = Design.of(exhibit).changed({f"scanner.sources.{own}.{output}": str(2 * getattr(source, output))})
    assert len(design.changes_since(Design.of(exhibit))) == 1
    job = finished(trials.start(design, "new"))
    assert job.error == ""
    assert scores(exhibit, Design.of(exhibit)) == pytest.approx(twin.score(exhibit.result), rel=1e-12, nan_ok=True)
    name = exhibit.scanner.detectors[0].name
    first = {"source": 0} if own == "*" else {}
    assert job.result.exhibit.scan.counts[name][first].values == pytest.approx(
        2 * exhibit.scan.counts[name][first].values, rel=0.02
    )
    assert job.take_preview()[1].maps[exhibit.result.main].shape == exhibit.result.maps[exhibit.result.main].shape
    design.save(tmp_path / "design")
    saved = recipes.described("scanner", str(tmp_path / "design.toml"), {})
    assert saved.sources == design.scanner.sources and saved.reconstructor() == design.reconstructor


def test_the_saved_command_repeats_the_run(experiment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = Design.of(experiment("own")).with_engine("mc").with_method("sirt")
    design = design.changed(
        {"engine.histories": "2000", "engine.noise": "false", "seed": "5", "reconstructor.iterations": "3"}
    )
    command = shlex.split(design.save(tmp_path / "my design.toml").splitlines()[-1])
    done = CliRunner().invoke(app, [*command[1:], "--json"], catch_exceptions=False)
    assert json.loads(done.stdout)["scores"] == pytest.approx(
        scores(finished(trials.start(design, "")).result.exhibit, design)
    )


def test_a_setting_that_is_switched_off_is_saved(tmp_path):
    scanner = scanners.translational_compton(pixels=8).with_changes({"model": twin.ComptonScatter(bins=None)})
    assert "twin run design.toml" in Design.of(Exhibit("", scanner)).save(tmp_path / "design.toml")
    assert twin.load(tmp_path / "design.toml").model.bins is None


def test_settings_have_units_limits_and_choices(experiment):
    design = Design.of(experiment("dual_energy"))
    found = {each.path: each for tree in design.settings() for each in tree.walk()}
    charge = found["scanner.sources.*.mas"]
    assert (charge.unit, charge.text) == ("mAs", "(various)") and "more than 0 mAs" in charge.about
    assert found["scanner.world"].choices == ("vacuum", "air")
    with pytest.raises(twin.SettingError, match="either photons= or mas="):
        design.changed({"scanner.sources.low.photons": "1e6"})
    both = design.changed({"scanner.sources.low.photons": "1e6", "scanner.sources.low.mas": "none"})
    assert both.scanner.sources[0].photons == 1e6
    assert design.changed({"phantom.shapes.0.material": "bone"}).phantom.materials[0] == twin.Material("bone")


def test_a_measured_scan_is_reconstructed_as_it_is(experiment):
    exhibit = experiment("own")
    measured = exhibits([twin.Measurement(scanner=exhibit.scanner, counts=exhibit.scan.counts, noisy=False)])[0]
    trial = finished(trials.start(Design.of(measured), "")).result
    with pytest.raises(twin.DataError, match="has no phantom"):
        scores(trial.exhibit, Design.of(measured))
    assert trial.exhibit.result.maps["attenuation"].values == pytest.approx(
        exhibit.result.maps["attenuation"].values, abs=1e-4
    )
    assert "Choose a phantom" in finished(trials.start(Design.of(Exhibit("", exhibit.scanner)), "")).error


def test_jobs_keep_their_own_warnings_and_errors():
    together = threading.Barrier(2)

    def work(word):
        together.wait()
        warn(word)
        together.wait()
        raise ValueError(word)

    jobs = [Job(lambda _, word=word: work(word)) for word in ("one", "two")]
    assert [(finished(job).warnings, job.error) for job in jobs] == [
        (["one"], "ValueError: one"),
        (["two"], "ValueError: two"),
    ]


@pytest.mark.parametrize("name", scanners.__all__)
def test_each_sample_describes_a_scanner_and_a_phantom(name):
    scanner, phantom, _ = samples.set_up(name)
    assert scanner.name == name and phantom.truth(scanner.default_grid, samples=1)["density"].any()
