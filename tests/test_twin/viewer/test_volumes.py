"""Hue and brightness, three planes, dense objects, and the veil over what the data do not show."""

import attrs
import numpy as np
import pytest
import rigs
from matplotlib.colors import rgb_to_hsv, to_rgb
from matplotlib.figure import Figure

import twin
from twin.loading.exhibits import exhibits
from twin.plots import curves, drawing, overview, palettes, pictures, solids, unseen, volumes
from twin.viewer.state import images, readings, scene

HUES = {"water": 30, "aluminium": 120, "steel": 220}  # degrees: orange, green and blue


def hue(colours):
    return 360 * rgb_to_hsv(np.asarray(colours, float)[..., :3])[..., 0]


def matter_of(result):
    return solids.Matter(*(result.maps[name] for name in ("electron_density", "effective_atomic_number", "unseen")))


def round_about(solid, place, reach=18):
    distances = np.linalg.norm(solid.vertices[:, ::-1] - place, axis=1)
    return distances[distances < reach], solid.colours[distances < reach]


@pytest.mark.parametrize("most", [2**21, 3000])
def test_dense_objects_lie_where_they_are_in_their_own_hues(balls, monkeypatch, most):
    monkeypatch.setattr(solids, "_MOST_VOXELS", most)
    result, places = balls
    matter = matter_of(result)
    densest, dense = matter.solids()
    assert matter.values.size <= most and (densest.opacity, dense.opacity < 1) == (1, True)
    near = np.linalg.norm(dense.vertices[:, ::-1] - places["water"], axis=1) < 18
    assert dense.vertices[near].mean(axis=0)[::-1] == pytest.approx(places["water"], abs=1.5)
    assert not len(round_about(densest, places["water"])[0])
    for name, solid in ("water", dense), ("aluminium", dense), ("steel", densest):
        distances, colours = round_about(solid, places[name])
        assert np.median(hue(colours)) == pytest.approx(HUES[name], abs=12)
        assert name != "water" or distances.mean() == pytest.approx(12, abs=3)
    assert np.median(round_about(dense, places["pmma"], 13)[1], axis=0) == pytest.approx(to_rgb(unseen.COLOUR))


@pytest.mark.parametrize("hounsfield", [False, True])
def test_without_an_atomic_number_objects_differ_by_their_values(balls, hounsfield):
    result, places = balls
    image = result.phantom.truth(result.grid, samples=2)["hounsfield" if hounsfield else "attenuation"]
    dense = solids.Matter(image).solids()[-1]
    colours = np.array([np.median(round_about(dense, places[name])[1], axis=0) for name in HUES])
    assert np.linalg.norm(colours - np.roll(colours, 1, axis=0), axis=1).min() > 0.15
    assert np.min([np.linalg.norm(dense.vertices[:, ::-1] - each, axis=1) for each in places.values()], 0).max() < 21
    assert solids.Matter(image * 0 - 1000 * hounsfield).solids() == []


def test_a_picture_of_objects_shows_their_near_sides_and_is_not_mirrored(balls):
    def ball(x):
        phantom = twin.Phantom([twin.Sphere(material="water", radius=12, center=(x, 0, 0))])
        solid = solids.Matter(phantom.truth(balls[0].grid, samples=2)["density"]).solids()[0]
        near = (solid.vertices - (0, 0, x)) @ solids.VIEW < 0
        solids.draw_solids(panel := Figure().subplots(), [solid._replace(colours=np.outer(near, (1, 1, 1)))])
        assert (panel.collections[0].get_facecolors()[:, 0] > 0).mean() > 0.95
        return np.mean(panel.get_xlim())

    assert ball(30) > ball(-30) + 20


def test_the_picture_has_colours_planes_objects_and_the_veil(balls, monkeypatch):
    result, figures = balls[0], []
    monkeypatch.setattr(pictures, "save_figure", lambda figure, path: figures.append(figure))
    old = attrs.evolve(result, maps=result.maps.drop_vars("unseen"))
    overview.save_overview(exhibits([result, old]), "unused.png")
    with_veil, without = ({text.get_text() for text in row.legends[0].texts} for row in figures[0].subfigs)
    assert with_veil - without == {"the data say little"} and {"organic", "metal"} < without
    first, *_, across_z, across_y, across_x, objects = figures[0].subfigs[0].axes
    assert [each.get_xlabel()[0] + each.get_ylabel()[0] for each in (across_z, across_y, across_x)] == [
        "xy",
        "xz",
        "zy",
    ]
    assert hue(across_z.images[0].get_array()[10, 17]) == pytest.approx(HUES["steel"], abs=10)
    assert len(objects.collections[0].get_paths()) > 500
    for panel in first, across_z:
        assert panel.patches[0].get_path().get_extents().extents == pytest.approx((-51, -52, 51, -24))


def test_every_page_of_a_scatter_result_is_veiled(experiment):
    for name in "diffraction", "bragg":
        plain = experiment(name)
        grid, maps = plain.result.grid, plain.result.maps.drop_vars("unseen", errors="ignore")
        right = (grid.points()[:, 0] > 0).reshape(grid.shape)
        plain = attrs.evolve(plain, result=attrs.evolve(plain.result, maps=maps))
        result = attrs.evolve(plain.result, maps=maps.assign(unseen=grid.label(0.2 + 0.6 * right, "")))
        veiled, choice = attrs.evolve(plain, result=result), images.map_choices(result)[0]
        assert not images.result_page(plain, choice).with_role("veil")
        assert not images.result_page(veiled, "unseen").with_role("veil")
        together = images.comparison_page([plain, veiled], choice)
        assert [each.options["visible"] for each in together.with_role("veil")] == [False, False, True]
        for veil in images.result_page(veiled, choice).with_role("veil")[0], together.with_role("veil")[-1]:
            assert veil.options["visible"] and (veil.data.values == (grid.axis("x") > 0)).all()
        notes = [curves.region_chart({"": (result, np.array([at]))}).note for at in (0, grid.size - 1)]
        assert ["say little here" in note for note in notes] == [False, True]


def test_only_a_measured_atomic_number_is_shown_first(experiment):
    assert images.map_choices(experiment("dual_energy").result)[0] == volumes.ATOMIC_NUMBER
    assert images.map_choices(assumed := experiment("limited_view").result)[0] == assumed.main


def test_no_two_detectors_or_materials_share_a_colour():
    scanner = rigs.ct(views=2, columns=2)
    many = scanner.with_changes({"detectors": [scanner.detectors[0].with_changes({"name": f"d{n}"}) for n in range(9)]})
    legend = scene.scene_page(exhibits([many])[0]).legend[""]
    assert len(set(legend.values())) == len(legend) == 12
    strokes = drawing.draw(many).axes[0].collections[1:]
    assert len({tuple(each.get_edgecolor()[0]) for each in strokes}) == 9
    assert len(set(palettes.for_materials(200))) == len(set(palettes.for_detectors(200))) == 200


def test_grey_values_are_not_called_kev():
    scanner = rigs.ct(views=2, columns=4).with_changes({"detectors.response": twin.EnergyIntegrating()})
    for absolute, unit in (True, "keV"), (False, "arbitrary units"):
        scan = twin.Measurement(scanner=scanner, counts=np.ones((2, 4)), air=2.0, absolute=absolute)
        assert readings.readings_page(exhibits([scan])[0], "panel").layers[0].name == f"panel ({unit})"


def test_a_volume_opens_in_three_dimensions_and_three_linked_planes(user, balls):
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest

    (result, places), viewer, planes = balls, user.viewer, user.bench.planes
    user.bench.open(exhibits([result]))
    user.finish()
    shown = [layer.name for layer in viewer.layers if layer.visible]
    assert viewer.dims.ndisplay == 3 and shown == ["region", "densest objects", "dense objects", "crosshair"]
    assert planes.isVisible() and "data&nbsp;say&nbsp;little" in user.bench.legend.text()

    def drawn(across, up):
        user.wait()
        picture, at = viewer.screenshot(flash=False), user.on_screen(across, up)
        return picture[at.y(), at.x(), :3] / 255

    viewer.scene.camera.set_view_direction(view_direction=(-1, 0, 0), up_direction=(0, 1, 0))
    user.finish()
    for name, (x, y, _) in list(places.items())[:3]:
        assert hue(drawn(x + 4, y + 4)) == pytest.approx(HUES[name], abs=15)
    user.click(*places["aluminium"][:2])
    user.finish()
    assert user.bench.inspector.plots.chart.curves[1].label == "truth: aluminium"
    for panel in planes.panels.values():
        (left, right, low, high), colours = panel.images[0].get_extent(), panel.images[0].get_array()
        up, across = panel.lines[0].get_ydata()[0], panel.lines[1].get_xdata()[0]
        at = np.multiply(((up - low) / (high - low), (across - left) / (right - left)), colours.shape[:2]).astype(int)
        assert hue(colours[tuple(at)]) == pytest.approx(HUES["aluminium"], abs=10)

    def click_plane(cut, across, up):
        planes.canvas.draw()
        x, y = planes.panels[cut].transData.transform((across, up))
        QTest.mouseClick(
            planes.canvas, Qt.MouseButton.LeftButton, pos=QPoint(round(x), planes.canvas.height() - round(y))
        )
        user.finish()

    click_plane("z", -28.5, 10)
    click_plane("x", 12, 10)
    assert user.bench.inspector.plots.chart.title == "Voxel at x = -28.5, y = 10, z = 12 mm"
    planes.level.setValue(planes.level.maximum() // 2)  # above water
    user.finish()
    assert viewer.layers["dense objects"].vertices[:, 2].min() > -20

    viewer.dims.ndisplay = 2
    user.finish()
    assert viewer.dims.point[0] == 12 and "dense objects" not in viewer.layers and not viewer.layers["truth"].visible
    water, packing, veiled = drawn(-34, 14), drawn(-30, 36), drawn(-30, -40)
    assert hue(water) == pytest.approx(HUES["water"], abs=5) and water.max() > 6 * packing.max() > 0
    assert veiled == pytest.approx((packing + to_rgb(unseen.COLOUR)) / 2, abs=0.03)
    viewer.dims.set_point(0, -12)
    user.finish()
    assert planes.panels["z"].get_title() == "z = -12 mm"
    viewer.layers["truth"].visible = True
    assert viewer.layers["brightness of the truth"].visible
