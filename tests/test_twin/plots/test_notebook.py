"""What a notebook shows: true to the object, quick on large ones, and with users' words as text."""

import base64
import io
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import trimesh
import xarray as xr
from matplotlib.image import imread
from numba.core.dispatcher import Dispatcher
from rigs import bench, ct, disc, random_phantom

import phantoms
import scanners
import twin
from twin.design.studies.running import _cell
from twin.formats.lazy import lazy_variable
from twin.plots.notebook.sections import Plane, section
from twin.scene import maps

TUTORIAL = Path(__file__).resolve().parents[3] / "docs" / "tutorial.ipynb"
ODD = '<i a="b">&$\\no$名'  # as HTML it is a tag, and as mathematics an error
GRID = twin.Grid(shape=(3, 4, 5), spacing=2.0)


class Shown(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.pictures.append(imread(io.BytesIO(base64.b64decode(dict(attributes)["src"].partition(",")[2]))))

    def handle_data(self, data):
        self.text += data


def shown(item, *, pictures=1):
    found = Shown(item._repr_html_())
    assert found.tags <= {"div", "p", "b", "table", "tr", "th", "td", "span", "code", "img"} and len(found.text) < 1200
    assert len(found.pictures) == pictures and all(each.std() > 0.02 for each in found.pictures), found.text
    return found.text


def result_of(grid=GRID, **images):
    main, method = next(iter(images)), {"type": "Mine"}
    found = xr.Dataset({name: each if hasattr(each, "dims") else grid.label(each, "") for name, each in images.items()})
    return twin.Reconstruction(maps=found, main=main, grid=grid, scanner=bench(), method=method, history=xr.Dataset())


def counted(dims, shape, sizes):
    """A lazy array of ones that notes the size of each read."""

    def read(key):
        sizes.append((part := np.broadcast_to(np.float32(1), shape)[key]).size)
        return part

    return lazy_variable(dims, shape, np.float32, read)


@pytest.fixture
def no_kernels(monkeypatch):
    """A kernel may take half a minute to compile."""
    monkeypatch.setattr(Dispatcher, "__call__", lambda self, *_: pytest.fail(f"{self} ran"), raising=False)


def test_the_tutorial_runs_in_a_real_kernel(tmp_path):
    import nbclient
    import nbformat

    book = nbformat.read(TUTORIAL, as_version=4)
    nbformat.validate(book)
    cells = [cell for cell in book.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells), "store it without outputs"
    nbclient.execute(book, cwd=tmp_path, timeout=600)
    outputs = [output for cell in cells for output in cell.outputs]
    assert not any(each.output_type == "error" or "Warning" in each.get("text", "") for each in outputs)
    data = [each.data for each in outputs if each.output_type == "execute_result"]
    pages = [Shown(each["text/html"]) for each in data if "text/html" in each]
    kinds = "Spectrum Response Scanner Material Phantom Measurement Reconstruction Study StudyResults"
    assert [(page.text.split()[0], len(page.pictures)) for page in pages] == [(kind, 1) for kind in kinds.split()]
    assert sum("image/png" in each for each in data) == 1


def test_labels_stay_text():
    material = twin.Material.mixture({"water": 1}, name=ODD)
    phantom = twin.Phantom([twin.Sphere(material=material, radius=30, label=ODD)], name=ODD)
    scanner = ct(views=2, columns=4).with_changes({"name": ODD, "detectors.0.name": ODD, "motion.dim": ODD})
    scan = twin.Measurement(scanner=scanner, counts=np.arange(8.0).reshape(2, 4), air=9.0)
    result = result_of(**{ODD: GRID.label(np.arange(60.0), ODD)})
    response = twin.response("czt", **{"sensor.material": material})
    for item in material, phantom, scanner, scan, result, response:
        assert ODD in shown(item)
    study = twin.Study(
        {ODD: scanner, "_other": scanner},
        phantom,
        figures=["scan_time"],
        vary={"exposure_time": [1.0, 2.0]},
        equal=None,
        name=ODD,
    )
    with twin.cluster(workers=0):
        results = study.run(progress=False)
    assert ODD in shown(study) and ODD in shown(results)
    ranking, trend = results.plot().axes
    np.testing.assert_array_equal(ranking.lines[0].get_xdata(), [2, 2, 4, 4])
    assert [text.get_text() for text in trend.get_legend().get_texts()] == [ODD.replace("$", r"\$"), "_other"]


def test_showing_runs_no_kernel_and_no_recipe(no_kernels):
    def recipe():
        pytest.fail("it was built")

    study = twin.Study(recipe, recipe, vary={"views": {"low": 1, "high": 9}}, samples=50_000)
    assert "50,000" in shown(study)
    assert "3 mm of CdTe" in shown(twin.response("me100"))
    bag = phantoms.cabin_bag(seed=1)
    assert f"shapes{len(bag.shapes)}" in shown(bag)
    with pytest.raises(pytest.fail.Exception, match="ran"):
        bag.locate(np.zeros((1, 3)))


def test_too_many_shapes_are_not_drawn_unasked():
    assert ".plot()" in shown(twin.Phantom(disc().shapes * 6000), pictures=0)
    assert "no shapes" in shown(twin.Phantom([]), pictures=0)
    assert "no photon leaves" in shown(twin.Spectrum.line(5).with_changes({"filters.Pb": 100}), pictures=0)


@pytest.mark.parametrize(("shape", "bins"), [((512, 512), None), ((4, 512), 128)])
def test_little_of_a_large_scan_is_read(shape, bins, no_kernels):
    layout, response = twin.Panel(center=(0, 500, 0), shape=shape, pitch=1), bins and {"edges": (10, 99), "bins": bins}
    scanner = bench(
        None, layout, bins and twin.BinnedCounter(**response), scanner={"motion": twin.Rotation(views=2000)}
    )
    axes, sizes = {dim: len(axis[0]) for dim, axis in scanner.reading_axes("panel").items()}, []
    counts = xr.DataArray(counted(list(axes), list(axes.values()), sizes))
    scan = twin.Measurement(scanner=scanner, counts=counts, air=1.0)
    assert counts.nbytes > 2e9 and "in parts" in shown(scan)
    assert 0 < sum(sizes) <= 2**22


def test_little_of_a_large_result_is_read(no_kernels):
    grid, sizes = twin.Grid(shape=(64, 512, 512), spacing=1.0), []
    coords = {"q": np.linspace(0.05, 0.3, 256)} | {dim: grid.axis(dim) for dim in grid.dims}
    shown(result_of(grid, scatter=xr.DataArray(counted(list(coords), (256, *grid.shape), sizes), coords)))
    assert 0 < sum(sizes) <= 2**22


def test_a_file_that_has_gone_leaves_the_facts(tmp_path, monkeypatch):
    monkeypatch.setattr("twin.formats.native.LAZY_BYTES", 100)
    result_of(density=np.ones(GRID.shape)).save(path := tmp_path / "a.h5")
    result = twin.load(path, lazy=True)
    path.unlink()
    text = shown(result, pictures=0)
    assert "4 y" in text and "changed or removed" in text


def test_a_scans_picture_holds_its_readings():
    scanner = bench(response=twin.BinnedCounter(edges=(10, 90), bins=4), scanner={"motion": twin.Rotation(views=20)})
    values = np.random.default_rng(0).random((20, 257, 4))
    scan = twin.Measurement(scanner=scanner, counts=values, air=1.0)
    picture, curve = scan.plot().axes[:2]
    np.testing.assert_allclose(picture.images[0].get_array(), values.sum(axis=2))
    np.testing.assert_allclose(curve.lines[0].get_xydata().T, [[20, 40, 60, 80], values.mean(axis=(0, 1))])
    np.testing.assert_allclose(scan.plot(energy=58, view=37).axes[0].lines[0].get_ydata(), values[2, :, 2])
    for given, cause in (
        ({"veiw": 1}, "Did you mean 'view'"),
        ({"view": 500}, "runs from"),
        ({"detector": "a"}, "panel"),
    ):
        with pytest.raises(twin.SettingError, match=cause):
            scan.plot(**given)


def test_a_results_picture_holds_its_slice():
    values, q = np.random.default_rng(0).random((6, *GRID.shape)), np.linspace(0.1, 0.6, 6)
    result = result_of(scatter=maps.scatter(GRID, q, values), density=values[0])
    for given, expected in ({}, values[:, 1].sum(axis=0)), ({"q": 0.31, "x": -4}, values[2, :, :, 0]):
        np.testing.assert_allclose(result.plot(**given).axes[0].images[0].get_array(), expected)
    profiles = values[:, 1].reshape(6, -1)
    np.testing.assert_allclose(result.plot().axes[1].lines[0].get_ydata(), profiles[:, profiles.sum(axis=0).argmax()])
    assert result.plot("density", y=1).axes[0].images[0].get_extent() == pytest.approx((-5, 5, -3, 3))
    for given, cause in ({"name": "densty"}, "Did you mean"), ({"x": 0, "y": 0}, "only one of"):
        with pytest.raises(twin.SettingError, match=cause):
            result.plot(**given)


@pytest.mark.parametrize("grid", [GRID, twin.Grid(shape=(4, 5), spacing=2.0), twin.Grid(shape=(1, 5), spacing=2.0)])
def test_unseen_voxels_are_hatched(grid):
    unseen = np.resize([0, 0.49, 0.5, 1, 0.2, 0.9, 0], grid.shape)
    plane = unseen[1] if unseen.ndim == 3 else unseen
    scatter = maps.scatter(grid, np.array([0.1, 0.2]), np.array([1 + 99 * (unseen >= 0.5)] * 2))
    for image in scatter, scatter.isel(q=0, drop=True):
        panel = result_of(grid, scatter=image, unseen=unseen).plot().axes[0]
        heights = [0.1] if "q" in panel.get_ylabel() else grid.axis("y")
        hatched = [[panel.patches[0].get_path().contains_point((x, y)) for x in grid.axis("x")] for y in heights]
        np.testing.assert_array_equal(hatched, plane >= 0.5)
        assert panel.patches[0].get_hatch() and panel.images[0].get_clim()[1] <= 2
    assert not result_of(grid, scatter=scatter).plot().axes[0].patches


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (2, 1, 0)])
def test_a_section_is_what_the_engines_see(axes):
    random, ring = np.random.default_rng(1), trimesh.creation.torus(40, 12)
    size, turned = (3, 4, 5), {"rotation_deg": (20, 30, 40)}
    block = {"indices": random.integers(0, 3, size), "materials": ["vacuum", "bone", "Al"], "spacing": (9, 7, 8)}
    more = [
        twin.Voxels(**block, density=random.random(size), **turned),
        twin.Mesh(vertices=ring.vertices, faces=ring.faces, material="Cu", **turned),
    ]
    phantom = twin.Phantom([*random_phantom(random, count=12).shapes, *more])
    plane = Plane(axes, np.linspace(-70, 70, 90), np.linspace(-60, 60, 80), 1.3)
    found = section(phantom.shapes, np.array([shape.bounds for shape in phantom.shapes]), plane)
    points = np.empty((80, 90, 3))
    points[..., axes] = np.stack([*np.meshgrid(plane.across, plane.up), np.full((80, 90), 1.3)], axis=-1)
    _, numbers, relative = phantom.locate(points.reshape(-1, 3))
    names = np.array(["", *(each.name for each in phantom.materials)])[numbers]
    assert {"", "Cu", "bone"} <= set(names)
    np.testing.assert_array_equal(
        np.array([*(each.name for each in found.materials), ""])[found.numbers.ravel()], names
    )
    usual = np.array([0, *(each.density for each in phantom.materials)])
    np.testing.assert_allclose(found.density.ravel(), usual[numbers] * relative, rtol=1e-6)


def test_reprs_are_short_but_a_studys_table_tells_designs_apart():
    bag, scanner = phantoms.cabin_bag(seed=1), scanners.line_scanner()
    assert repr(bag) == f"Phantom(shapes=<{len(bag.shapes)} items>, name='cabin_bag')"
    wordy = twin.Material.mixture({"water": 1}, name="a" * 999)
    for item in scanner, *scanner.sources, *scanner.detectors, wordy, twin.Study(scanner, bag):
        assert len(repr(item)) <= 200
    assert repr(twin.Spectrum.line(60)) == "LineSpectrum(energy=60.0)"
    counters = [[twin.BinnedCounter(edges=[*range(20), top])] for top in (30, 40)]
    assert repr(counters[0]) == repr(counters[1]) and _cell(counters[0]) != _cell(counters[1])
