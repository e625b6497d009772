"""One quick use of each library that we depend on. `tools/lowest.py` runs these on the lowest versions allowed."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile
import trimesh
import xarray as xr
from rigs import WATER_60, bench, ct, disc, mean_within, slab

import twin
from twin.cli import main

pytestmark = pytest.mark.lowest


def test_an_open_beam_and_beers_law():
    def counts(phantom):
        return float(bench().acquire(phantom, twin.Analytic(noise=False)).counts["panel"].sum())

    assert counts(disc(1.0, center=(90, 0, 0))) == pytest.approx(1e6, 1e-9)
    assert counts(slab("water", 100)) == pytest.approx(1e6 * np.exp(-100 * WATER_60), 1e-3)


def test_a_scan_is_reconstructed_scored_and_saved(tmp_path):
    scan = ct(views=60, columns=48).acquire(disc(), twin.Analytic(noise=False))
    result = twin.FBP().reconstruct(scan)
    assert mean_within(result.maps["attenuation"], 40) == pytest.approx(WATER_60, 0.01)
    assert twin.score(result)["ssim"] > 0.5
    for item, name in (scan, "scan.h5"), (result, "result.h5"), (result, "result.tif"), (scan.scanner, "scanner.toml"):
        item.save(tmp_path / name)
    xr.testing.assert_identical(twin.load(tmp_path / "scan.h5").counts["panel"], scan.counts["panel"])
    xr.testing.assert_identical(twin.load(tmp_path / "result.h5").maps, result.maps)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "result.tif"), result.maps["attenuation"], 1e-6)
    assert twin.load(tmp_path / "scanner.toml") == scan.scanner


def test_a_tube_has_spekpys_mean_energy():
    import spekpy

    expected = spekpy.Spek(kvp=50, th=12).filter("Al", 2).get_emean()
    assert twin.Spectrum.tube(50, filters={"Al": 2}).mean_energy == pytest.approx(expected, 0.01)


def test_a_hollow_mesh_keeps_its_volume(tmp_path):
    hollow = trimesh.creation.box((6, 4, 4))
    hollow.invert()
    (trimesh.creation.icosphere(2, 8) + hollow).apply_translation((9, 0, 0)).export(path := tmp_path / "part.stl")
    voxels = twin.load(path, material="water", spacing=0.25).shapes[0]
    assert voxels.indices.sum() * np.prod(voxels.spacing) == pytest.approx(trimesh.load_mesh(path).volume, 0.01)


def test_a_search_runs_on_a_worker_and_is_reported(tmp_path):
    def misfit(prediction):
        return abs(prediction.scanner.sources[0].spectrum.energy - 60)

    vary = {"sources.0.spectrum.energy": {"low": 40, "high": 80}}
    study = twin.Study(bench(), disc(), figures=[misfit], vary=vary, goals=["min misfit"], evaluations=3, equal=None)
    with twin.cluster(workers=1):
        table = study.run(tmp_path, progress=True).table
    np.testing.assert_allclose(table.misfit, abs(table["sources.0.spectrum.energy"] - 60))
    pd.testing.assert_frame_equal(twin.StudyResults.read(tmp_path / "results.twin.h5").table, table)
    assert "data:image/png" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "status", "printed"),
    [(["run", "--help"], 0, "--set"), (["run"], 2, "Missing argument"), (["list"], 0, "dual_energy_ct")],
)
def test_the_command_explains_itself(monkeypatch, capsys, words, status, printed):
    monkeypatch.setattr(sys, "argv", ["twin", *words])
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == status
    assert printed in re.sub(r"\x1b\[[\d;]*m", "", "".join(capsys.readouterr()))
