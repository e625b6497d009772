"""Lazy files, pictures, and what `twin view` says when there can be no window."""

import os
import subprocess
import sys

import attrs
import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

import twin
from twin.cli import app
from twin.formats import native
from twin.loading.exhibits import exhibits
from twin.plots import curves, overview, pictures
from twin.viewer import requirements
from twin.viewer.state import images


@pytest.mark.parametrize("factored", [False, True])
def test_a_lazy_result_reads_only_what_is_looked_at(experiment, tmp_path, monkeypatch, factored):
    result, path = experiment("diffraction").result, tmp_path / "lazy.twin.h5"
    if not factored:
        result = attrs.evolve(result, maps=result.maps[["scatter"]].compute())
    result.save(path)
    monkeypatch.setattr(native, "LAZY_BYTES", 130)
    sizes, usual = [], h5py.Dataset.__getitem__

    def counted(dataset, key, **options):
        part = usual(dataset, key, **options)
        if dataset.name in ("/maps/scatter", "/maps/coefficients"):
            sizes.append(part.size / dataset.size)
        return part

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    (exhibit,) = exhibits([path])
    layer = images.result_page(exhibit, "scatter").layers[0]
    assert sizes == []
    assert layer.data[3, 1].values == pytest.approx(result.maps["scatter"].values[3, 1])
    chart = curves.region_chart({"": (exhibit.result, np.array([21]))})
    assert chart.curves[0].y == pytest.approx(result.maps["scatter"].values[:, 1, 1, 1])
    assert 0 < max(sizes) <= 0.5
    h5py.File(path, "w").close()  # HDF5 refuses this while the file is open anywhere
    with pytest.raises(twin.FileError, match="Open it again"):
        np.asarray(layer.data[3, 1])


def test_the_picture_holds_slices_and_profiles(modality, monkeypatch):
    exhibit, figures = modality[0], []
    monkeypatch.setattr(pictures, "save_figure", lambda figure, path: figures.append(figure))
    overview.save_overview(exhibits([exhibit.result, exhibit.scan]), "unused.png")
    result, _, line, profile = figures[0].subfigs[0].axes[:4]
    image = exhibit.result.maps[exhibit.result.main].values.reshape(-1, exhibit.result.grid.shape[-1])
    assert np.isclose(image, line.lines[0].get_ydata(), rtol=1e-5, atol=0).all(axis=1).any()
    assert (result.images or result.collections) and (profile.lines or profile.patches)
    assert len(figures[0].subfigs) == 1 + len(exhibit.scan.counts)


def test_png_needs_neither_napari_nor_a_display(experiment, tmp_path):
    exhibit = experiment("own")
    exhibit.result.save(tmp_path / "result.twin.h5")
    exhibit.scanner.save(tmp_path / "scanner.toml")
    script = """
import sys
sys.modules.update(dict.fromkeys(["napari", "qtpy", "PyQt6", "PySide6", "PyQt5", "vispy"]))
from twin.cli import main
for words in ["result.twin.h5", "scanner.toml", "--png", "out.png"], ["result.twin.h5"]:
    sys.argv[1:] = ["view", *words]
    try:
        main()
    except SystemExit as end:
        print("exit", end.code)
"""
    bare = {name: value for name, value in os.environ.items() if "DISPLAY" not in name and name != "QT_QPA_PLATFORM"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=bare, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["Wrote out.png", "exit 0", "exit 2"], done.stderr
    assert imread(tmp_path / "out.png").std() > 0.1
    assert "needs napari" in done.stderr and "--png" in done.stderr
    assert "no display" in done.stderr or sys.platform != "linux"


def test_png_will_not_overwrite_the_data(tmp_path):
    with pytest.raises(twin.SettingError, match="must name the picture"):
        CliRunner().invoke(app, ["view", "--png", "a.twin.h5", "b.twin.h5"], catch_exceptions=False)


def test_a_window_that_qt_cannot_open_is_an_error_and_no_crash(display, monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-platform")
    monkeypatch.setattr(requirements, "_qt_is_running", lambda: False)
    with pytest.raises(twin.TwinError, match=r"Qt cannot open a window.*no-such-platform"):
        twin.view()
