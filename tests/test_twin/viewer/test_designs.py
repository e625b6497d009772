"""What a run costs, equal dose, the choice of figures, and a study's rows."""

import gc
import shlex
import time

import attrs
import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

import scanners
import twin
from twin.cli import app
from twin.design.studies.exhibits import opened, row_of
from twin.loading.exhibits import exhibits
from twin.viewer.state import catalogue, scoreboard, studies, trials
from twin.viewer.state.design import Design

KVP = "sources.high.spectrum.kvp"


def finished(job):
    while job.running:
        time.sleep(0.01)
    assert job.error == ""
    return job.result


def cells(sheet):
    return {each.heading.replace("\n", " "): list(map(each.text, sheet.rows)) for each in sheet.columns}


@pytest.mark.parametrize("equal", ["dose", "tube_load"])
def test_what_if_and_a_study_give_the_same_numbers(experiment, equal, tmp_path):
    exhibit, names = experiment("dual_energy"), [*scoreboard.COSTS, "counts"]
    design = attrs.evolve(Design.of(exhibit), equal=equal, reconstructs=False).changed({f"scanner.{KVP}": "160"})
    trial, board = finished(trials.start(design, "new")), scoreboard.Scoreboard()
    board.chosen = ["counts", "nmse"]
    board.add(exhibit, Design.of(exhibit), scoreboard.OPENED)
    board.add(trial.exhibit, design, "", trial.exposure)
    finished(board.fill())
    settings = {"figures": names, "vary": {KVP: [130, 160]}, "equal": equal, "engine": exhibit.scan.engine}
    with twin.cluster(workers=0):
        results = twin.Study(exhibit.scanner, exhibit.phantom, **settings).run()
    found = [[board.value(row, name)[0] for name in names] for row in (0, 1)]
    assert np.array(found) == pytest.approx(results.table[names].to_numpy(), rel=1e-9)
    assert trial.exhibit.scanner == results.scanner(1) and trial.exhibit.result is None
    # The preset takes 400 mAs at 95 kV and 200 mAs at 130 kV, in a second each.
    assert found[0][1:3] == pytest.approx([400 * 95 + 200 * 130, 2])
    assert found[1][1:3] == pytest.approx(np.multiply([400 * 95 + 200 * 160, 2], trial.exposure))
    assert found[1][names.index(equal)] == pytest.approx(found[0][names.index(equal)])
    table = cells(board.sheet())
    assert (table["tube load (kJ)"][0], table["nmse"][1], table["map"][1]) == ("64", "–", "readings")
    assert bool(board.caution()) == (equal != "dose")
    command = shlex.split(design.save(tmp_path / "new.toml").splitlines()[-1])
    assert command[:2] == ["twin", "acquire"] and twin.load(tmp_path / "new.toml").sources == results.scanner(1).sources


def test_a_figure_that_a_run_lacks_says_why(experiment):
    own, board = experiment("dual_energy"), scoreboard.Scoreboard()
    grey = exhibits([twin.Measurement(scanner=own.scanner, counts=own.scan.counts, air=own.scan.air, absolute=False)])[
        0
    ]
    closed = attrs.evolve(own, phantom=twin.Phantom([own.phantom.shapes[0].with_changes({"label": "rod"})]))
    for each in grey, closed:
        board.add(each, Design.of(each), "")
    del each, closed
    gc.collect(0)
    for row, name, region, reason in (
        (0, "tube_load", None, "exposure is unknown"),
        (1, "cnr", None, "Choose a region"),
        (1, "cnr", "rod", "images are closed"),
    ):
        with pytest.raises(twin.DataError, match=reason):
            board.entries[row].measure(name, region)
    with pytest.raises(twin.DataError, match="Only a simulated scan"):
        attrs.evolve(Design.of(grey), equal="dose").exposed()


def test_the_figures_on_offer_can_be_worked_out(experiment):
    own, board = experiment("own"), scoreboard.Scoreboard()
    phantom = own.phantom.with_changes({"shapes.0.label": "rod"})
    exhibit = attrs.evolve(own, phantom=phantom, result=attrs.evolve(own.result, phantom=phantom))
    board.add(exhibit, Design.of(exhibit).changed({"engine.noise": "true"}), "")
    cnr = twin.ImageQuality(exhibit.result).contrast_to_noise("rod").value
    assert board.entries[0].measure("cnr", "rod")["cnr"][0] == pytest.approx(cnr)
    assert board.entries[0].measure("noise", "rod")["noise"][0] > 0
    plain, flat = (scoreboard.offered(radiographs=each).keys() for each in (False, True))
    assert {"cnr", "counts", "dqe"} < plain and "wire" in flat - plain and not {"d_prime", "task_auc", "dose"} & flat


def test_a_study_opens_from_its_folder_its_file_or_itself(studied, tmp_path):
    folder, results = studied
    others, found = opened([folder, {"file": str(folder / "results.twin.h5")}, results, "luggage"])
    assert [each.name for each in others] == ["luggage"] and list(found) == ["<b>views</b>", "file", "<b>views</b> (2)"]
    table = cells(studies.sheet(found["file"]))
    assert (table["motion. views"], table["remarks"][2]) == (["16", "2", "0"], "failed")
    assert float(table["nmse"][1]) == pytest.approx(results.table.nmse[0], rel=1e-3)
    (tmp_path / "points").mkdir()
    with pytest.raises(twin.FileError, match="has not finished"):
        opened([tmp_path])
    CliRunner().invoke(app, ["view", str(folder), "--png", str(tmp_path / "a.png")], catch_exceptions=False)
    assert imread(tmp_path / "a.png").shape[0] == 2 * 676  # a line for each design that did not fail


def test_a_row_never_shows_another_rows_phantom():
    scanner = scanners.dual_energy_ct(views=4, columns=8)

    def second(path, values):
        study = twin.Study(scanner, "luggage", figures=["tube_load"], equal=None, vary={path: values})
        with twin.cluster(workers=0):
            return row_of(study.run(), "", 1)

    assert second("phantom.seed", [1, 2]).phantom is None
    row = second("phantom.shapes.0.label", ["one", "other"])
    assert row.phantom.shapes[0].label == "other" and catalogue.views_of(row)[0].kind == "scanner"


def test_picking_a_row_shows_its_design_and_its_images(user, studied):
    (folder, results), bench, viewer = studied, user.bench, user.viewer
    viewer.open(folder / "results.twin.h5", plugin="scanner-twin")
    user.wait(lambda: bench.study.tables)
    (table,) = bench.study.tables.values()
    assert bench.subject.currentText() == "<b>views</b> #1: images" and table.isVisible()
    table.selectRow(1)
    truth, picked, best = (np.asarray(layer.data) for layer in viewer.layers)
    for shown, row, kind in (truth, 0, "truth"), (picked, 0, "image"), (best, 1, "image"):
        assert shown == pytest.approx(results.arrays(row)[kind].value.values)
    assert bench.what_if.design.scanner == results.scanner(0) and bench.study.figure.axes
    table.selectRow(2)
    assert "at least 1" in bench.study.remarks.text() and not len(viewer.layers)


def test_a_run_can_only_acquire_at_an_equal_dose_with_chosen_figures(user, experiment):
    exhibit, panel = experiment("own"), user.bench.what_if
    user.bench.open([exhibit])
    user.type("scanner.motion.views", "4")
    user.choose(panel.method, "none: only acquire")
    user.choose(panel.exposure, "for an equal dose")
    user.run()
    user.finish()
    assert user.bench.subject.currentText() == "run 1: readings" and panel.message.text() == ""
    for action in panel.scores.menu.actions():
        if action.text().startswith(("counts:", "ssim:")):
            action.trigger()
    user.finish()
    table = user.cells(panel.scores.table)
    (doses,) = (values for heading, values in table.items() if heading.startswith("dose"))
    assert doses[0] == doses[1] and float(table["exposure"][1][2:]) == pytest.approx(4, rel=0.05)
    assert "ssim" not in table and float(table["counts"][1]) == pytest.approx(float(table["counts"][0]), rel=0.05)
