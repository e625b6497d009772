"""Phantoms from images and meshes, and results as OME-TIFF."""

import attrs
import numpy as np
import pydicom
import pytest
import tifffile
import trimesh
from rigs import ct, disc

import twin
from twin.loading import recipes
from twin.scene import maps

LABELS = np.zeros((5, 6, 8), np.uint8)
LABELS[:, 1:3, 5:] = 7


def density_at(phantom, *points):
    _, material, relative = phantom.locate(np.array(points, float))
    return np.array([0, *(each.density for each in phantom.materials)])[material] * relative


def test_labels_and_densities(tmp_path):
    about = {"axes": "ZYX", "spacing": 4000, "unit": "micron"}
    tifffile.imwrite(tmp_path / "labels.tif", LABELS, imagej=True, resolution=((1, 1000), (1, 2000)), metadata=about)
    phantom = twin.load(tmp_path / "labels.tif", materials={0: "vacuum", 7: "water"})
    np.testing.assert_allclose(phantom.bounds[1], (4, 6, 10))
    assert density_at(phantom, (3, -2, 0), (-3, -2, 0), (3, 2, 0)) == pytest.approx([1, 0, 0])
    np.save(tmp_path / "density.npy", LABELS / 5)
    assert density_at(twin.load(tmp_path / "density.npy", material="pmma", spacing=1), (3, -1, 0)) == pytest.approx(1.4)
    for name, options, message in (
        ("density.npy", {"material": "pmma"}, "spacing="),
        ("labels.tif", {"materials": ["air", "water"]}, "none for the labels 7"),
        ("labels.tif", {"material": "water"}, "values='density'"),
    ):
        with pytest.raises(twin.TwinError, match=message):
            twin.load(tmp_path / name, **options)


def test_a_dicom_series_keeps_its_attenuation(tmp_path):
    numbers, series = [-1000, -100, 0, 40, 1200], pydicom.uid.generate_uid()
    for name, height in zip("cadb", (0, 3, 6, 9), strict=True):
        image = pydicom.Dataset()
        stored = np.array([numbers, [height * 10] * 5]) + 1024
        image.set_pixel_data(stored.astype(np.uint16), "MONOCHROME2", 16)
        image.SOPClassUID, image.SeriesInstanceUID, image.Modality = pydicom.uid.CTImageStorage, series, "CT"
        image.RescaleSlope, image.RescaleIntercept, image.PixelSpacing = 1, -1024, [2, 1]
        image.ImagePositionPatient, image.ImageOrientationPatient = [0, 0, height], [1, 0, 0, 0, 1, 0]
        image.save_as(tmp_path / name, enforce_file_format=True)
    (tmp_path / "notes.txt").write_text("not an image")
    truth = twin.load(tmp_path).truth(twin.Grid(shape=(4, 2, 5), spacing=(3, 2, 1)), energy=70)
    found = 1000 * (truth.attenuation.values / twin.Material("water").attenuation(70) - 1)
    np.testing.assert_allclose(found[0, 0], numbers, atol=0.1)
    np.testing.assert_allclose(found[:, 1, 0], [0, 30, 60, 90], atol=0.1)
    assert truth.density.values[0, 0, -1] == pytest.approx(1.7, 0.1)
    (tmp_path / "a").unlink()
    with pytest.raises(twin.FileError, match="missing or repeated"):
        twin.load(tmp_path)


@pytest.mark.parametrize("kind", ["stl", "stl_ascii"])
def test_a_hollow_mesh(tmp_path, kind):
    hollow = trimesh.creation.box((20, 10, 10))
    hollow.invert()
    mesh = (trimesh.creation.icosphere(3, 20) + hollow).apply_translation((50, 0, 0))
    mesh.export(tmp_path / "part.stl", kind)
    phantom = twin.load(tmp_path / "part.stl", material="water", spacing=0.5)
    voxels = phantom.shapes[0]
    assert voxels.indices.sum() * np.prod(voxels.spacing) == pytest.approx(mesh.volume, 0.005)
    assert density_at(phantom, (58, 0, 0), (50, 8, 0), (67, 17, 0)) == pytest.approx([0, 1, 0])
    assert recipes.described("phantom", str(tmp_path / "part.stl"), {"material": "water", "spacing": 0.5}) == phantom
    trimesh.Trimesh(mesh.vertices, mesh.faces[1:]).export(tmp_path / "open.stl", kind)
    mesh.apply_scale(1e-3).export(tmp_path / "metres.stl", kind)
    for name, message in ("open.stl", "holes"), ("metres.stl", "unit="):
        with pytest.raises(twin.FileError, match=message):
            twin.load(tmp_path / name, material="water")
    assert twin.load(tmp_path / "metres.stl", material="water", unit="m", spacing=1).bounds[1, 0] == pytest.approx(70)


def test_ome_tiff_keeps_values_and_spacing(tmp_path):
    grid = twin.Grid(shape=(3, 20, 24), spacing=(8.0, 7.0, 6.0))
    result = twin.CGLS(iterations=3).reconstruct(ct(views=12, rows=3, columns=24).acquire(disc(), seed=0), grid)
    profiles = maps.scatter(grid, np.array([0.1, 0.2, 0.3, 0.4]), np.arange(4.0 * grid.size))
    attrs.evolve(result, maps=result.maps.assign(scatter=profiles), main="scatter").save(tmp_path / "all.ome.tif")
    with tifffile.TiffFile(tmp_path / "all.ome.tif") as file:
        assert [(each.name, each.axes) for each in file.series] == [("scatter", "CZYX"), ("attenuation", "ZYX")]
        np.testing.assert_array_equal(file.series[0].asarray(), profiles)
        np.testing.assert_allclose(file.series[1].asarray(), result.maps.attenuation, rtol=1e-6)
    attrs.evolve(result, maps=abs(result.maps)).save(tmp_path / "one.ome.tiff")
    assert twin.load(tmp_path / "one.ome.tiff", material="water").shapes[0].spacing == (8, 7, 6)


@pytest.mark.parametrize(("spacing", "height"), [(0.5, 20), ((0.5, 0.25), 15), ((2, 0.5, 0.5), 2)])
def test_a_lone_slice_extends_along_z(tmp_path, spacing, height):
    np.save(tmp_path / "slice.npy", np.ones((30, 40), "u1"))
    phantom = twin.load(tmp_path / "slice.npy", materials=["vacuum", "water"], spacing=spacing)
    assert np.ptp(phantom.bounds[:, 2]) == height


def test_a_density_that_the_voxels_overrule_cannot_be_changed(tmp_path):
    np.save(tmp_path / "density.npy", np.ones((2, 3, 4)))
    with pytest.raises(twin.SettingError, match="has no effect"):
        twin.load(tmp_path / "density.npy", material="water", spacing=2).with_changes({"shapes.materials.density": 2})
