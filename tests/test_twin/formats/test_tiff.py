"""What a TIFF declares about its pixels, and the order of a folder's frames."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps
from rigs import ct

import twin
from twin.formats import arrays, frame_names, units

pytestmark = pytest.mark.lowest

VOLUME = np.arange(5 * 6 * 8, dtype="u2").reshape(5, 6, 8)
GREY = {"photometric": "minisblack"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def voxels(path, **options):
    return twin.load(path, materials=["water"] * VOLUME.size, **options).shapes[0]


def imagej(**about):
    return {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", **about}}


def ome(axes="ZYX", **about):
    return {"ome": True, "metadata": {"axes": axes, **about}, **GREY}


@pytest.mark.parametrize(
    ("how", "spacing"),
    [
        (imagej(unit="mm"), (1, 0.25, 0.5)),
        (imagej(unit="\\u00B5m", spacing=-3), (3e-3, 0.25e-3, 0.5e-3)),
        (imagej(unit="mm", yunit="cm", zunit="inch", spacing=2), (50.8, 2.5, 0.5)),
        (ome(PhysicalSizeX=2, PhysicalSizeY=3e7, PhysicalSizeYUnit="Å", PhysicalSizeZ=4), (4e-3, 3, 2e-3)),
        (imagej(unit="pixel"), None),
        (ome(PhysicalSizeX=1, PhysicalSizeXUnit="pixel"), None),
    ],
)
def test_declared_units(path, how, spacing):
    tifffile.imwrite(path, VOLUME, **how)
    assert voxels(path, spacing=7).spacing == 7
    if spacing:
        assert voxels(path).spacing == pytest.approx(spacing)
    else:
        with pytest.raises(twin.FileError, match="spacing="):
            voxels(path)


@pytest.mark.parametrize(
    ("resolution", "unit", "pixel"),
    [
        ((20, 40), "centimeter", (0.25, 0.5)),
        ((254, 254), "inch", (0.1, 0.1)),
        ((72, 72), "inch", (None, None)),
        ((118.11, 118.11), "centimeter", (None, None)),
        ((5, 5), "none", (None, None)),
    ],
)
def test_plain_resolution_is_used_unless_it_is_a_printers(path, resolution, unit, pixel):
    tifffile.imwrite(path, VOLUME[0], resolution=resolution, resolutionunit=unit)
    assert arrays.read_stack(path).spacing == pytest.approx((None, *pixel))


def test_a_time_is_no_length():
    assert not units.is_length("ms")
    assert [units.factor(each, "time") for each in ("ms", "seconds", "microseconds")] == [1e-3, 1, 1e-6]


@pytest.mark.parametrize("axes", ["ZYX", "XYZ", "YXZ", "YZX"])
def test_axes_in_any_order(path, axes):
    stored = VOLUME.transpose(["ZYX".index(axis) for axis in axes])
    tifffile.imwrite(path, stored, metadata={"axes": axes}, **GREY)
    np.save(bare := path.with_suffix(".npy"), stored)
    for found in voxels(path, spacing=1), voxels(path, spacing=1, axes=axes), voxels(bare, spacing=1, axes=axes):
        np.testing.assert_array_equal(found.indices, VOLUME)
    np.testing.assert_array_equal(arrays.read_stack(path).values, VOLUME)


@pytest.mark.parametrize(
    ("shape", "how", "message"),
    [
        ((3, 4, 6), ome("CYX"), "3 channels"),
        ((5, 4, 6), imagej(axes="TYX"), "5 time points"),
        ((5, 6, 3), {"photometric": "rgb"}, "colour picture"),
    ],
)
def test_channels_times_and_colours_are_no_slices(path, shape, how, message):
    tifffile.imwrite(path, np.zeros(shape, "u1"), **how)
    with pytest.raises(twin.TwinError, match=message):
        voxels(path, spacing=1)
    assert voxels(path, spacing=1, axes="ZYX").indices.shape == shape


@settings(max_examples=30, derandomize=True)
@given(st.tuples(*[st.sampled_from([1, 2, 3, 4, 5])] * 3))
def test_a_bare_mask_of_any_shape_comes_back(tmp_path, shape):
    mask = VOLUME[: shape[0], : shape[1], : shape[2]] % 3 == 0
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    np.testing.assert_array_equal(voxels(tmp_path / "mask.tif", spacing=1).indices, mask)


def test_colour_planes_and_alpha(path):
    planes = {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite(path, VOLUME[:3], metadata=None, **planes)
    with pytest.raises(twin.FileError, match="colour picture"):
        arrays.read_stack(path)
    tifffile.imwrite(path, VOLUME[:3], **planes)  # as tifffile stores any three slices by default
    np.testing.assert_array_equal(voxels(path, spacing=1).indices, VOLUME[:3])
    Image.fromarray(VOLUME[0].astype("u1")).convert("LA").save(path)
    np.testing.assert_array_equal(arrays.read_stack(path).values, VOLUME[0])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_agrees_with_pillow(path, orientation):
    tag = [(274, "H", 1, orientation, True)]
    tifffile.imwrite(path, VOLUME[0], extratags=tag, resolution=(20, 40), resolutionunit="centimeter")
    peer = Image.fromarray(VOLUME[0])
    peer.getexif()[274] = orientation
    found = arrays.read_stack(path)
    np.testing.assert_array_equal(found.values, ImageOps.exif_transpose(peer))
    assert found.spacing[1:] == ((0.25, 0.5) if orientation < 5 else (0.5, 0.25))


def test_palettes_and_white_as_zero(path):
    stored, falling = VOLUME[0].astype("u1"), np.tile(257 * np.arange(255, -1, -1, dtype="u2"), (3, 1))
    tifffile.imwrite(path, stored, colormap=falling)
    np.testing.assert_array_equal(arrays.read_stack(path).values, Image.open(path).convert("L"))
    np.testing.assert_array_equal(voxels(path, spacing=1).indices[0], stored)
    for how, message in ({"colormap": falling // [[1], [2], [3]]}, "palette"), ({"photometric": 0}, "MINISWHITE"):
        tifffile.imwrite(
            path, stored, **{key: np.uint16(each) if key == "colormap" else each for key, each in how.items()}
        )
        with pytest.warns(twin.TwinWarning, match=message):
            np.testing.assert_array_equal(arrays.read_stack(path).values, stored)


def test_imagej_calibration(path):
    tifffile.imwrite(path, VOLUME + 32768, **imagej(cf=0, c0=-32768.0, c1=1.0))
    np.testing.assert_array_equal(voxels(path, spacing=1).indices, VOLUME)
    tifffile.imwrite(path, VOLUME, **imagej(cf=1, c0=1, c1=0.5, c2=0.25))
    np.testing.assert_allclose(arrays.read_stack(path).values, 1 + VOLUME / 2 + (VOLUME / 2) ** 2)
    tifffile.imwrite(path, VOLUME, **imagej(cf=7, c0=1, c1=2))
    with pytest.warns(twin.TwinWarning, match="calibration function 7"):
        arrays.read_stack(path)


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize(("flag", "every"), [(1, 1), (1, 2), (0, 2)])
def test_thumbnails_are_left_out_and_pages_keep_their_order(path, metadata, flag, every):
    with tifffile.TiffWriter(path) as file:
        for at, page in enumerate(VOLUME):
            file.write(page[::every, ::every] * 0, subfiletype=flag, metadata=metadata)
            file.write(page, compression=["lzw", None][at % 2], metadata=metadata)
    np.testing.assert_array_equal(arrays.read_stack(path).values, VOLUME)


@pytest.mark.parametrize("how", [ome(), GREY, {"metadata": None, **GREY}])
def test_a_pyramid_gives_its_finest_level(path, how):
    with tifffile.TiffWriter(path, ome="ome" in how) as file:
        how = {key: each for key, each in how.items() if key != "ome"}
        file.write(VOLUME, subifds=1, **how)
        file.write(VOLUME[:, ::2, ::2], subfiletype=1, **how)
    np.testing.assert_array_equal(arrays.read_stack(path).values, VOLUME)


def test_one_of_several_ome_images(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        for size, name in enumerate(["first", "second"], 1):
            sizes = {f"PhysicalSize{dim}": 1000 * size for dim in "XYZ"}
            file.write(VOLUME // size, metadata={"axes": "ZYX", "Name": name, **sizes}, **GREY)
    with pytest.warns(twin.TwinWarning, match="only the first"):
        assert voxels(path).spacing == (1, 1, 1)
    for image in "second", 1:
        assert ((found := voxels(path, image=image)).spacing, found.indices.max()) == ((2, 2, 2), VOLUME.max() // 2)


def test_an_ome_stack_in_several_files(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:{z}</UUID></TiffData>'
        for z in range(5)
    )
    pixels = 'DimensionOrder="XYZCT" Type="uint16" SizeX="8" SizeY="6" SizeZ="5" SizeC="1" SizeT="1"'
    for z, page in enumerate(VOLUME):
        text = f'<?xml version="1.0"?><OME UUID="urn:{z}"><Image><Pixels {pixels}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", page, description=text, metadata=None, ome=False)
    np.testing.assert_array_equal(arrays.read_stack(tmp_path).values, VOLUME)
    (tmp_path / "3.ome.tif").unlink()
    with pytest.raises(twin.FileError, match="lacks 1 of the planes"):
        arrays.read_stack(tmp_path)


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate", "lzma", "zstd"])
def test_what_pillow_compresses(path, compression):
    Image.fromarray(VOLUME[1]).save(path, compression=compression)
    np.testing.assert_array_equal(voxels(path, spacing=1).indices[0], VOLUME[1])


def test_a_missing_codec_is_no_damage(path):
    tifffile.imwrite(path, VOLUME[0])
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)
    with pytest.raises(twin.FileError, match="THUNDERSCAN, and no codec"):
        arrays.read_stack(path)


def test_no_slice_is_lost_in_silence(tmp_path, path):
    tifffile.imwrite(path, np.zeros((5, 60, 80), "u2"), truncate=True, **imagej())
    path.write_bytes(path.read_bytes()[:20000])
    with pytest.raises(twin.FileError, match="1 of 5 images"):
        arrays.read_stack(path)
    path.unlink()
    for z in 0, 1, 3:
        tifffile.imwrite(tmp_path / f"slice{z}.tif", VOLUME[z])
    with pytest.warns(twin.TwinWarning, match="jump from slice1"):
        voxels(tmp_path, spacing=1)
    (tmp_path / "slice2.tif").touch()
    with pytest.raises(twin.FileError, match=r"slice2.* is empty"):
        voxels(tmp_path, spacing=1)


@pytest.mark.parametrize(
    "names",
    [
        "proj_0.0 proj_0.25 proj_0.5 proj_1.0",
        "proj-001 proj-002 proj-010",
        "proj_-001 proj_-002 proj_-003",
        "proj-0.5 proj-0.75 proj-10",
        "proj-10 proj-5 proj0 proj+5",
        "proj--10 proj--5 proj-0 proj-5",
        "proj_-30 proj_-20 proj_-10",
        "-30 -2.5 0 4",
        "a_m10p5deg a_m2deg a_p0p25deg a_p0p5deg",
        "a_0,25 a_0,5",
        "run2.5 run2.10 run2.15",
        "2024-01-31_9 2024-01-31_10 2024-02-01_1",
        "80kV_0001_-5.0 80kV_0002_-7.5",
        "a2 a10 b1",
    ],
)
def test_the_order_of_names(names):
    paths = [Path(f"{name}.tif") for name in names.split()]
    assert frame_names.ordered(paths[::-1]) == paths


@settings(max_examples=60, derandomize=True)
@given(
    st.lists(st.integers(-2880, 2880), min_size=1, max_size=9, unique=True),
    st.sampled_from(["p_{}deg", "angle={:+08.3f}", "x-{:g}deg", "{:.2f}deg"]),
)
def test_frames_follow_the_scanners_angles(eighths, form):
    angles = np.array(eighths) / 8
    paths = [Path(form.format(angle) + ".tif") for angle in angles]
    assert frame_names.at_angles(frame_names.ordered(paths), angles) == paths


@pytest.mark.parametrize(
    ("form", "named", "angles"),
    [
        ("proj_{}", [0.0, 0.25, 0.5, 0.75, 1.0], None),
        ("proj_{}", [40, 20, 0, -20, -40], None),
        ("proj_{}", [270, 315, 0, 45, 90], [-90, -45, 0, 45, 90]),
        ("proj_{}", [0, 90, 180, 270], [0, -90, -180, -270]),
        ("proj_{}", [0, 90, 180, 270], [90, 180, 270, 360]),
        ("scan_360deg_{:03}", [0, 1, 2, 3], [0, 90, 180, 270]),
    ],
)
def test_a_folder_of_frames_named_by_angle(tmp_path, form, named, angles):
    for at, angle in enumerate(named):
        tifffile.imwrite(tmp_path / f"{form.format(angle)}.tif", np.full((2, 8), at, "f4"))
    scanner = ct("parallel", rows=2, columns=8, motion=twin.Rotation(angles_deg=angles or named))
    found = twin.load(tmp_path, scanner=scanner, values="line_integrals").line_integrals()
    np.testing.assert_allclose(found[:, 0, 0], range(len(named)), atol=1e-5)
