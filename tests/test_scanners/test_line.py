import json
import sys
from itertools import product

import numpy as np
import pytest
from matplotlib.colors import rgb_to_hsv
from matplotlib.image import imread

import phantoms
import scanners
import twin
from twin.cli import main
from twin.loading.exhibits import exhibits
from twin.plots.material_colours import coloured_by_atomic_number
from twin.viewer.state import catalogue
from twin.viewer.state.design import Design

EXACT = twin.Analytic(noise=False)
COARSE = {"pitch": 6.4, "speed": 1600.0, "length": 460.0}


def test_both_views_see_the_whole_tunnel():
    corners = [twin.Sphere(material="iron", radius=4, center=(x, y, 0)) for x, y in product((-305, 305), (-205, 205))]
    scanner = scanners.line_scanner(length=20, speed=500)
    assert scanner.fires_together and scanner.moves_on
    views = scanner.acquire(twin.Phantom(corners), EXACT).radiographs()
    for view, source, (across, depth) in zip(views.values(), scanner.sources, [(0, 1), (1, 0)], strict=True):
        assert view.transmission.notnull().all()
        for ball in corners:
            run = np.subtract(ball.center, source.position)
            place = source.position[across] - source.position[depth] * run[across] / run[depth]
            assert view.transmission.sel(across=place, along=0, method="nearest") < 0.2


def test_the_scale_holds_across_the_corner():
    places = np.arange(-280, 300, 11.0)  # the corner's ray meets y = 0 at x = 165
    rods = [twin.Cylinder(material="Al", radius=2, height=99, center=(x, 0, 0)) for x in places]
    view = scanners.line_scanner(views=1, length=2).acquire(twin.Phantom(rods), EXACT).radiographs()["bottom"]
    depth = -np.log(view.transmission[0])
    shadows = [depth.sel(across=slice(x - 5.5, x + 5.5)) for x in places]
    np.testing.assert_allclose([(each * each.across).sum() / each.sum() for each in shadows], places, atol=0.35)


@pytest.mark.parametrize("bad", [{"views": 3}, {"pitch": 0}, {"speed": -1}, {"length": 0}, {"current": "much"}])
def test_bad_arguments(bad):
    with pytest.raises(twin.SettingError):
        scanners.line_scanner(**bad)


def test_the_usual_colours():
    hue, saturation, _ = rgb_to_hsv(coloured_by_atomic_number([7.4, 13, 26, np.nan, 0], 0.5)).T
    assert 360 * hue[:3] == pytest.approx([30, 120, 220], abs=10) and not saturation[3:].any()
    ramp = coloured_by_atomic_number(13, np.linspace(0, 1, 9)).sum(axis=1)
    assert (ramp[0], ramp[-1]) == (0, 3) and (np.diff(ramp) > 0).all()


def test_the_command_draws_both_views(monkeypatch, capsys, tmp_path):
    def call(*words):
        monkeypatch.setattr(sys, "argv", ["twin", *words])
        with pytest.raises(SystemExit) as ended:
            main()
        assert ended.value.code == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    changes = [f"--set={name}={value}" for name, value in COARSE.items()]
    facts = json.loads(call("run", "line_scanner", "luggage", *changes, "--png", "run.png", "--json"))
    assert list(facts["radiographs"]) == ["bottom", "side"]
    monkeypatch.setattr(sys, "argv", ["twin", "run", "line_scanner", "luggage", "--out", "bag.dcm"])
    with pytest.raises(SystemExit) as refused:
        main()
    assert refused.value.code and "cannot hold" in " ".join(capsys.readouterr().err.split())
    call("view", facts["file"], "--png", "view.png")
    for name in "run.png", "view.png":
        picture = rgb_to_hsv(imread(name)[..., :3])
        for half in np.array_split(picture[: int(0.9 * len(picture))], 2, axis=1):  # above the key
            hues = 360 * half[..., 0][half[..., 1] > 0.3]
            assert (abs(hues - 30) < 10).sum() > 0.05 * half[..., 0].size  # an orange bag


def test_the_viewer_runs_a_design_without_reconstructing():
    design = Design.of(exhibits([scanners.line_scanner(**COARSE), phantoms.screening_kit()])[0])
    run = design.run("run", lambda step: pytest.fail("it reconstructs"))
    view = catalogue.views_of(run)[0]
    assert (run.result, view.kind) == (None, "radiographs")
    for layer, own in zip(view.page("transmission").layers, run.scan.radiographs().values(), strict=True):
        np.testing.assert_array_equal(layer.data, own.transmission.T)
        assert [axis.start for axis in layer.axes] == [own.across[0], own.along[0]]
