"""DICOM series: their encodings, units, padding and positions."""

import imagecodecs
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

import twin
from twin.formats import dicom, dicom_codecs, slice_positions

pytestmark = pytest.mark.lowest

NUMBERS = np.add.outer(np.arange(8) * 150, np.arange(8) * 20) - 900  # HU


def item(**fields):
    made = pydicom.Dataset()
    made.update(fields)
    return made


def image(stored=None, bits=16, z=0, **fields):
    made = item(SOPClassUID=uid.CTImageStorage, SeriesInstanceUID="1.2.3", Modality="CT", PixelSpacing=[1, 1])
    made.set_pixel_data((NUMBERS + 1024).astype("u2") if stored is None else stored, "MONOCHROME2", bits)
    made.update({"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
    made.update({"RescaleSlope": 1, "RescaleIntercept": -1024} | fields)
    return made


def saved(folder, *images):
    for at, each in enumerate(images):
        each.save_as(folder / f"{at}.dcm", enforce_file_format=True)
    return folder


def numbers(folder, *images):
    return dicom.read(saved(folder, *images)).stack.values


def encapsulated(made, syntax, encoded):
    made.PixelData, made.file_meta.TransferSyntaxUID = pydicom.encaps.encapsulate([bytes(encoded)]), syntax
    made["PixelData"].VR, made["PixelData"].is_undefined_length = "OB", True
    return made


@pytest.mark.parametrize(("signed", "bits"), [(False, 16), (False, 12), (True, 16), (True, 12)])
@pytest.mark.parametrize("kind", ["JPEGLosslessSV1", "JPEGLSLossless", "JPEG2000Lossless", "RLELossless", "deflate"])
def test_lossless_transfer_syntaxes(tmp_path, kind, signed, bits):
    stored = NUMBERS.astype("i2") if signed else (NUMBERS + 1024).astype("u2")
    made, words = image(stored, bits, RescaleIntercept=0 if signed else -1024), stored.view("u2") & (2**bits - 1)
    if kind == "RLELossless":
        made.compress(uid.RLELossless)
    elif kind == "deflate":
        made.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    elif kind == "JPEGLosslessSV1":
        encapsulated(made, uid.JPEGLosslessSV1, imagecodecs.ljpeg_encode(words, bitspersample=bits))
    elif kind == "JPEGLSLossless":
        encapsulated(made, uid.JPEGLSLossless, imagecodecs.jpegls_encode(stored.view("u2")))
    else:
        encoded = imagecodecs.jpeg2k_encode(stored, codecformat="j2k", bitspersample=bits, reversible=True)
        encapsulated(made, uid.JPEG2000Lossless, encoded)
    np.testing.assert_array_equal(numbers(tmp_path, made)[0], NUMBERS)


def test_jpeg_of_12_bits(tmp_path):
    encoded = imagecodecs.jpeg8_encode((NUMBERS + 1024).astype("u2"), level=100, bitspersample=12)
    found = numbers(tmp_path, encapsulated(image(bits=12), uid.JPEGExtended12Bit, encoded))
    np.testing.assert_allclose(found[0], NUMBERS, atol=2)


@pytest.mark.parametrize("ending", ["RLE", "jp2klossless", "jpeg_ls_lossless", "bigendian", "implicit"])
def test_other_programs_encodings_of_one_image(ending):
    plain, other = (pydicom.data.get_testdata_file(f"MR_small{end}.dcm", download=False) for end in ("", f"_{ending}"))
    np.testing.assert_array_equal(dicom_codecs.stored_values(other), pydicom.dcmread(plain).pixel_array)


def test_a_missing_codec_is_no_damage_and_a_cut_file_is(tmp_path):
    with pytest.raises(twin.FileError, match=r"MPEG2.*no codec"):
        numbers(tmp_path, encapsulated(image(), uid.MPEG2MPML, b"film"))
    whole = (saved(tmp_path, image(), image(z=1), image(z=2)) / "2.dcm").read_bytes()
    for length in 0, 100, 140, 400, len(whole) - 140, len(whole) - 20:
        (tmp_path / "2.dcm").write_bytes(whole[:length])
        with pytest.raises(twin.FileError, match=r"2\.dcm"):
            twin.load(tmp_path)


def test_old_forms(tmp_path):
    bare = image(ImageType=["ORIGINAL", "PRIMARY", "AXIAL"])
    del bare.file_meta
    bare.save_as(tmp_path / "bare", implicit_vr=True, little_endian=True)
    np.testing.assert_array_equal(dicom.read(tmp_path).stack.values[0], NUMBERS)
    (tmp_path / "bare").unlink()
    high = image(((NUMBERS + 1024) << 4).astype("u2"), BitsStored=12, HighBit=15)
    np.testing.assert_array_equal(numbers(tmp_path, high)[0], NUMBERS)


def mapping(unit, slope=1.0, intercept=0.0):
    code = [item(CodeValue=unit)]
    return [item(MeasurementUnitsCodeSequence=code, RealWorldValueSlope=slope, RealWorldValueIntercept=intercept)]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"RescaleType": "Z_EFF"}, "unit Z_EFF"),
        ({"RescaleType": "MGML"}, "unit MGML"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}, "localizer"),
        ({"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "ELECTRON_DENSITY"]}, "ELECTRON_DENSITY"),
        ({"RealWorldValueMappingSequence": mapping("mg/cm3")}, "unit mg/cm3"),
        ({"Modality": "PT"}, "is PT"),
        ({"RescaleIntercept": None}, "no RescaleIntercept"),
    ],
)
def test_what_is_not_in_hounsfield_units_is_refused_or_passed_over(tmp_path, fields, message):
    other = image(SeriesInstanceUID="1.2.4", **fields)
    with pytest.raises(twin.FileError, match=message):
        twin.load(saved(tmp_path, other))
    assert numbers(tmp_path, other, image(z=1), image(z=2)).shape == (2, 8, 8)


@pytest.mark.parametrize("fields", [{"RescaleType": "US"}, {"ImageType": ["DERIVED", "SECONDARY", "MIP"]}])
def test_doubtful_units_get_a_warning(tmp_path, fields):
    with pytest.warns(twin.TwinWarning, match="taken for Hounsfield"):
        numbers(tmp_path, image(**fields))


def test_a_table_or_a_mapping_in_place_of_the_rescale(tmp_path):
    table = item(ModalityLUTType="HU")
    table.add_new("LUTDescriptor", "US", [3, 10, 16])
    table.add_new("LUTData", "US", [0, 50, 700])
    stored = np.array([[9, 10, 11, 12, 13]], "u2")
    looked_up = image(stored, RescaleIntercept=None, RescaleSlope=None, ModalityLUTSequence=[table])
    assert numbers(tmp_path, looked_up).ravel().tolist() == [0, 0, 50, 700, 700]
    mapped = image(stored, RescaleType="US", RealWorldValueMappingSequence=mapping("[hnsf'U]", 2.0, -20.0))
    assert numbers(tmp_path, mapped).ravel().tolist() == [-2, 0, 2, 4, 6]


@pytest.mark.parametrize(
    ("dtype", "corner", "value", "limit"),
    [("u2", 65535, 65535, None), ("u2", 4000, 4095, 3900), ("i2", 32767, 32767, None), ("i2", -2000, 63536, None)],
)
def test_padding_is_empty(tmp_path, dtype, corner, value, limit):
    stored, right = (NUMBERS + 1024).astype(dtype), NUMBERS.copy()
    stored[0, 0], right[0, 0] = corner, -1000
    made = image(stored)
    made.add_new("PixelPaddingValue", "US", value)
    if limit:
        made.add_new("PixelPaddingRangeLimit", "US", limit)
    np.testing.assert_array_equal(numbers(tmp_path, made)[0], right)


def test_water_is_not_taken_for_padding(tmp_path):
    stored = np.pad(np.array([[-5, 5, -5], [5, 0, 5], [-5, 5, -5]], "i2"), 1)
    made = image(stored, RescaleIntercept=0)
    made.add_new("PixelPaddingValue", "SS", 0)
    assert numbers(tmp_path, made)[0, 2].tolist() == [-1000, 5, 0, 5, -1000]


@pytest.mark.parametrize("thickness", [None, 0.625, 0.65, 1.25])
def test_rounded_positions(tmp_path, thickness):
    slices = (image(z=round(0.625 * at, 1), SliceThickness=thickness) for at in range(16))
    assert twin.load(saved(tmp_path, *slices)).shapes[0].spacing == (0.625, 1, 1)


@settings(max_examples=60, derandomize=True)
@given(st.floats(0.45, 5), st.integers(4, 200), st.floats(-900, 900), st.integers(1, 4), st.floats(0, 1.5))
def test_rounding_passes_and_a_gap_does_not(step, count, start, digits, tilt):
    axes = np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)], [0, -np.sin(tilt), np.cos(tilt)]])
    positions = np.outer(start + step * np.arange(count), axes[2]).round(digits)[::-1]
    order, found = slice_positions.stacked(positions, axes, [], 1.0, "it")
    assert list(order) == list(range(count))[::-1]
    assert abs(found - step) < 3 * 10.0**-digits / (count - 1) + 1e-5
    with pytest.raises(twin.FileError, match="apart"):
        slice_positions.stacked(np.delete(positions, count // 2, axis=0), axes, [step], 1.0, "it")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda at: {"z": round(0.6 * at + 0.1 * max(at - 6, 0), 1)}, "uneven"),
        (lambda at: {"z": at // 2}, "repeated"),
        (lambda at: {"ImagePositionPatient": [0, at / 8, at]}, "tilted gantry"),
        (lambda at: {"z": at, "PixelSpacing": [1 + at // 6] * 2}, "differ in PixelSpacing"),
        (lambda at: {"z": at, "SeriesInstanceUID": f"1.{at // 6}"}, "2 series"),
    ],
)
def test_what_is_no_even_stack(tmp_path, change, message):
    with pytest.raises(twin.FileError, match=message):
        numbers(tmp_path, *(image(**change(at)) for at in range(12)))


def test_an_enhanced_sagittal_monoenergetic_image(tmp_path):
    made = image(np.full((3, 2, 2), 100, "u2"), SOPClassUID=uid.EnhancedCTImageStorage)
    for keyword in (
        "PixelSpacing",
        "ImagePositionPatient",
        "ImageOrientationPatient",
        "RescaleSlope",
        "RescaleIntercept",
    ):
        del made[keyword]
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[2, 1])],
        PlaneOrientationSequence=[item(ImageOrientationPatient=[0, 1, 0, 0, 0, -1])],
        MultienergyCTCharacteristicsSequence=[item(MonoenergeticEnergyEquivalent=45.0)],
    )
    made.SharedFunctionalGroupsSequence = [shared]
    made.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[x, 0, 0])],
            PixelValueTransformationSequence=[item(RescaleSlope=x, RescaleIntercept=5, RescaleType="HU")],
        )
        for x in (6, 3, 9)
    ]
    truth = twin.load(saved(tmp_path, made)).truth(twin.Grid(shape=(2, 2, 3), spacing=(2, 1, 3)), energy=45)
    found = 1000 * (truth.attenuation.values[0, 0] / twin.Material("water").attenuation(45) - 1)
    np.testing.assert_allclose(found, [305, 605, 905], atol=0.1)
