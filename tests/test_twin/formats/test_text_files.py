"""Spectra and other tables, however they were saved."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import twin
from twin.formats.tables import read_table

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])


def written(folder, text, name="table.txt", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@settings(max_examples=300)
@given(
    rows=st.lists(st.tuples(st.floats(0, 1e9), st.floats(-1e9, 1e9)), min_size=1, max_size=6),
    style=st.sampled_from([(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", ",")]),
    form=st.sampled_from(["{:.6e}", "{:.6E}", "{:.4f}", '"{:.4f}"', "{:,.2f}"]),
    title=st.sampled_from(["", "Tube µ-focus, 120 kVp; run 3\n", "120 kVp\n\n", "# 1 2\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    spare_cells=st.booleans(),
    encoding=ENCODINGS,
)
def test_any_spelling_of_a_table(tmp_path, rows, style, form, title, ending, spare_cells, encoding):
    separator, point = style
    form = form.replace(",", "") if "," in separator else form
    swap = str.maketrans(".,", ",." if point == "," else ".,")
    lines = ["q" + separator + "value", *(separator.join(form.format(x).translate(swap) for x in row) for row in rows)]
    text = title + "".join(line + separator * 2 * spare_cells + "\n" for line in lines)
    table = read_table(written(tmp_path, text.replace("\n", ending), encoding=encoding))
    np.testing.assert_allclose(table.rows, rows, rtol=1e-6, atol=0.006)
    assert table.names == ["q", "value"]


@settings(max_examples=300)
@given(st.text('0123456789.,;eE-\t "\n#x', max_size=60))
def test_any_text_gives_a_spectrum_or_a_message(tmp_path, text):
    try:
        assert 1 <= twin.Spectrum.read(written(tmp_path, text)).mean_energy <= 800
    except (twin.TwinError, twin.TwinWarning) as error:
        assert "table.txt" in str(error) or "below 1 keV" in str(error)


@pytest.mark.parametrize(
    ("text", "options", "mean"),
    [
        ("20 1\n40 1\n80\n", {"values": "counts"}, 45),
        ("20 1\n40 1\n80\n", {"values": "density"}, 50),
        ("20,40,1\n40,80,1\n", {"values": "density"}, 50),
        ("low (keV),high (keV),counts\n20,40,1\n40,80,1\n", {}, 45),
        ("Low/keV;High/keV;Photons/keV\n20;40;1\n40;80;1\n", {}, 50),
        ("20e3 1\n40e3 1\n80e3 -1\n", {}, 45),
        ("0.02 1\n0.04 1\n0.08 0\n", {"at": "lower_edge", "values": "counts"}, 45),
        ("2 0.02\n0.04 1\n0.08 1\n", {}, 50),
        ("1 0\n0.04 1\n0.08 3\n", {}, 70),
        ("/gps/hist/type energy\n/gps/hist/point 0.02 0\n/gps/hist/point 0.04 1\n/gps/hist/point 0.08 1\n", {}, 45),
        ("3\n20,1\n30,1\n40,2\n7.0\n", {}, 32.5),
        ("Energy (eV),Photons\n40000,2\n30000,1\n20000,1\n", {}, 32.5),
        ("channel,energy_keV,counts\n1,20,1\n2,30,3\n", {}, 27.5),
        ("E (MeV),N,notes\n0.02,1,first line\n0.03,1,\n", {}, 25),
        ("bin,E_keV,counts\n1,20,1\n2,30,3\n", {}, 27.5),
        (",energy_keV,counts\n0,20,1\n1,30,3\n", {}, 27.5),
        ("bin,E_low,E_high,counts\n1,20,40,1\n2,40,80,1\n", {}, 45),
        ("Emin,Emax,N\n20,29,1\n30,39,1\n", {}, 29.5),
        ("Energy low edge,N\n20,1\n30,1\n", {}, 30),
        ("Energy,Energy fluence\n20,20\n30,30\n", {}, 25),
        ("E a b\n20 1 0\n30 1 1\n", {"column": "B"}, 30),
        ("20;1,500\n30;0,500\n", {}, 22.5),
        ("20;1,500\n30;500\n", {"decimal": "."}, 22.5),
        ("Energy [keV]\tN\n2\t1\n4\t1\n", {}, 3),
    ],
)
def test_what_the_numbers_mean(tmp_path, text, options, mean):
    assert twin.Spectrum.read(written(tmp_path, text), **options).mean_energy == pytest.approx(mean)


def test_a_histogram():
    means = [twin.Spectrum.histogram([20, 40, 80], [1, 1], values=each).mean_energy for each in ("counts", "density")]
    assert means == pytest.approx([45, 50])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("20 1\n40 1\n80\n", "values='counts'"),
        ("20;1,500\n30;500\n", "Line 1 .*decimal="),
        ("20;1,5\n30;2.5\n", "decimal="),
        ("2 1\n4 1\n", "unit="),
        ("E a b\n20 1 0\n30 1 1\n", "column=: a, b"),
        ("E,N\n,1\n30,1\n40,1\n", "Line 2 .*empty cell"),
        ("E,N\nabout 20,1\n30,1\n40,1\n", "Line 2 .*'about 20'"),
        ("x,1,1,1\n30,1,1,1\n40,1,1,1\n", "Line 1 .*'x'"),
        ("Channel,Counts\n20,1\n21,1\n", "only counts its rows"),
        ("20;950\n40;12.400\n", "decimal="),
        ("20 1O\n30 1\n40 1\n", "Line 1 .*'1O'"),
        ("20 1\n30 nan\n40 1\n", "Line 2 .*'nan'"),
        ("20 1\n30 1\n40 #DIV/0!\n", "Line 3"),
        ("20,1\n30,\n40,1\n", "Line 2"),
        ("20 1\nsecond run\n40 1\n", "Line 2"),
        ("20 1\n30 1\n4", "cut short"),
        ("5\n20,1\n30,1\n", "cut short"),
        ("20 1\n30 -1\n40 1\n", "negative"),
        ("20 1\n40 1\n30 1\n", "Sort the rows"),
        ("Energy (keV) N\n20000 1\n30000 1\n", "unit="),
        ("<<PMCA SPECTRUM>>\n<<DATA>>\n1\n2\n<<END>>", "calibration="),
        ("<<PMCA SPECTRUM>>\n<<DATA>>\n1\n2\n", "cut short"),
        ("words only", "no table"),
    ],
)
def test_nothing_is_misread_in_silence(tmp_path, text, message):
    with pytest.raises(twin.TwinError, match=message):
        twin.Spectrum.read(written(tmp_path, text))


def plain_mean(path, skip, rows=None, **options):
    energies, photons = np.loadtxt(path, skiprows=skip, max_rows=rows, usecols=(0, 1), **options).T
    return energies @ photons / photons.sum()


def test_the_sample_spectra(data):
    def mean(name, **options):
        return twin.Spectrum.read(next((data / "spectra").glob(f"{name}*")), **options).mean_energy

    assert mean("spekcalc") == pytest.approx(37.454, abs=0.005)  # these three state their own
    assert mean("spekpy") == pytest.approx(60.1121, abs=0.001)
    assert mean("mcgpu") == pytest.approx(58.2, abs=0.3)
    assert mean("spektr") == pytest.approx(plain_mean(data / "spectra/spektr_sampleSpectrum.txt", 0, 150))
    assert mean("xcist") == pytest.approx(
        plain_mean(data / "spectra/xcist_kVp120_tar7_bin1.dat", 2, 120, delimiter=",")
    )
    with pytest.warns(twin.TwinWarning, match="at='upper_edge'"):
        assert mean("gate") == pytest.approx(mean("gate", at="upper_edge") + 0.5)
    assert 80 < mean("gate", at="center") < 90


@pytest.mark.filterwarnings("ignore:.*below 1 keV")
def test_amptek_finds_americiums_line(data):
    spectrum = twin.Spectrum.read(data / "detectors" / "amptek_CdTe_Am_02.mcs")
    near = np.abs(spectrum.energies - 26) < 2
    assert spectrum.energies[near][spectrum.weights[near].argmax()] == pytest.approx(26.34, abs=0.25)
    assert 5 < twin.Spectrum.read(data / "spectra" / "amptek_sdd_minix_20kV.mca").mean_energy < 15


def respelt(text):
    yield "Température, second try\n\n" + text.replace("\n", "\r\n\r\n")
    yield text.upper()
    yield text.lower()
    for separator in "\t;":
        yield re.sub(r"(?<=\d)\.(?=\d)", ",", re.sub(r"(?<=\d)( +|[,;\t])(?=[-.\d])", separator, text))


@pytest.mark.filterwarnings("ignore:.*(below 1 keV|hist/type)")
def test_the_samples_saved_in_other_ways(data, tmp_path):
    readers = dict.fromkeys((data / "spectra").iterdir(), twin.Spectrum.read)
    readers[data / "form_factors/mff_water.dat"] = lambda path: twin.FormFactor.read(path, convention="sin/lambda")
    readers[data / "powder/rockjock_cu_kalpha.csv"] = lambda path: twin.MeasuredPattern.read(
        path, wavelength=1.5406, column="halite"
    )
    for path, read in readers.items():
        for index, text in enumerate(respelt(path.read_text("latin-1"))):
            if index < 3 or "gate" not in path.name:  # its numbers start with the point
                assert read(written(tmp_path, text, encoding="utf-16")) == read(path), (path.name, index)


def test_patterns_against_angle_and_energy(data):
    def highest(pattern):
        return pattern.q[pattern.intensity.argmax()]

    by_angle = twin.MeasuredPattern.read(data / "powder/rockjock_cu_kalpha.csv", wavelength=1.5406, column="HALITE")
    assert highest(by_angle) == pytest.approx(1 / 5.64, 0.005)
    by_energy = twin.MeasuredPattern.read(data / "powder/nacl_energy_dispersive.csv", angle_deg=8.25)
    near = (by_energy.q > 0.15) & (by_energy.q < 0.2)
    assert by_energy.q[near][by_energy.intensity[near].argmax()] == pytest.approx(1 / 5.64, 0.005)
    with pytest.raises(twin.FileError, match="against energy"):
        twin.MeasuredPattern.read(data / "powder/nacl_energy_dispersive.csv", wavelength=1.54)


SALT = """data_salt
_chemical_formula_sum 'Cl Na'
_cell_formula_units_Z 4
_cell_length_a 5.6402(3)
_cell_length_b 5.6402
_cell_length_c 5.6402
_symmetry_space_group_name_H-M 'F m -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Na1 0.0 0.0 0.0
Cl1 0.5 0.5 0.5
"""


@pytest.mark.parametrize("text", [SALT.upper(), SALT.lower(), SALT.replace(".", ","), "Sel gemme, épuré\n\n" + SALT])
@pytest.mark.parametrize("encoding", ["utf-16", "latin-1"])
def test_a_cif_saved_in_other_ways(tmp_path, text, encoding):
    salt = twin.Material.from_cif(written(tmp_path, text.replace("\n", "\r\n"), "salt.cif", encoding))
    assert (salt.density, set(salt.composition)) == (pytest.approx(2.163, abs=0.002), {11, 17})


def test_toml_in_capitals_with_a_spectrum_beside_it(tmp_path):
    written(tmp_path, "50 1\n60 1\n", "tube.txt")
    text = """# Büro
        [[Sources]]
        POSITION = [0, -500, 0]
        Photons = 1e6
        Spectrum = "tube.txt"
        collimator = { Type = "PENCILBEAM", Diameter = 1 }
        [[DETECTORS]]
        layout = { type = "panel", center = [0, 500, 0], shape = [1, 4], pitch = 2 }
        """
    assert twin.load(written(tmp_path, text, "mine.TOML", "latin-1")).sources[0].spectrum.mean_energy == 55
    with pytest.raises(twin.FileError, match=r"line 4.*decimal points"):
        twin.load(written(tmp_path, text.replace("1e6", "1,5"), "mine.toml"))


def test_xcists_response_in_either_order(data, tmp_path):
    path = next((data / "detectors").glob("xcist*"))
    response, held = twin.MeasuredResponse.read(path), loadmat(path, simplify_cells=True)
    czt = twin.Sensor(material="CZT", thickness=1.6)
    for row in 30, 60, 140:  # XCIST multiplies by this share before it applies the matrix
        stopped = 1 - np.exp(-1.6 * czt.material.attenuation(row + 0.5))
        np.testing.assert_allclose(response.counts[row], stopped * held["res_mat"][row], rtol=1e-6)
        assert response.matrix(np.array([row + 0.5])).sum() == pytest.approx(stopped * held["res_mat"][row].sum())
    savemat(tmp_path / "turned.mat", {"res_mat": held["res_mat"].T, "Evec0": held["Evec0"], "Dvec0": held["Dvec0"]})
    assert twin.MeasuredResponse.read(tmp_path / "turned.mat", sensor=czt) == response
    with pytest.warns(twin.TwinWarning, match="does not name its sensor"):
        twin.MeasuredResponse.read(tmp_path / "turned.mat")
    np.testing.assert_array_equal(twin.MeasuredResponse.read(path, per="incident").counts, held["res_mat"])


def test_a_response_whose_rows_sum_to_one(tmp_path):
    np.save(path := tmp_path / "r.npy", np.eye(3))
    energies = {"incident": [40, 60, 80], "detected": [40, 60, 80]}
    with pytest.warns(twin.TwinWarning, match="sensor="):
        twin.MeasuredResponse.read(path, **energies)
    with pytest.raises(twin.SettingError, match="sensor="):
        twin.MeasuredResponse.read(path, per="interacting", **energies)
    scaled = twin.MeasuredResponse.read(path, sensor=twin.Sensor(material="Si", thickness=10), **energies)
    nist = np.array([0.7012, 0.3207, 0.2228]) * 2.33  # 1/cm
    np.testing.assert_allclose(scaled.counts.sum(axis=1), 1 - np.exp(-nist), rtol=0.005)


@pytest.mark.parametrize("corner", ["", "keV", "0"])
@pytest.mark.parametrize("turned", [False, True])
def test_a_response_as_text(tmp_path, corner, turned):
    incident, detected = np.arange(20.0, 70, 10), np.arange(10.0, 70, 10)
    counts = (detected <= incident[:, None]) * 0.125
    down, along, matrix = (detected, incident, counts.T) if turned else (incident, detected, counts)
    rows = [[corner, *along], *([energy, *row] for energy, row in zip(down, matrix, strict=True))]
    response = twin.MeasuredResponse.read(written(tmp_path, "\n".join(";".join(map(str, row)) for row in rows)))
    assert response == twin.MeasuredResponse(
        incident=incident, detected=detected, counts=counts, edges=range(5, 70, 10)
    )


def test_a_response_that_does_not_show_its_order(tmp_path):
    np.save(tmp_path / "r.npy", 0.5 * np.eye(4) + 0.1 * np.array([[0, 1, 0, 0], [0] * 4, [0] * 4, [0, 0, 1, 0]]))
    energies = {"incident": [20, 22, 24, 26], "detected": [20, 22, 24, 26]}
    for options, message in ({}, "incident= and detected="), (energies, "rows='incident'"):
        with pytest.raises(twin.FileError, match=message):
            twin.MeasuredResponse.read(tmp_path / "r.npy", **options)
    assert twin.MeasuredResponse.read(tmp_path / "r.npy", rows="detected", **energies).counts[1, 0] == 0.1


def test_a_long_table_is_checked_like_a_short_one(tmp_path):
    rows = np.arange(6000).reshape(-1, 2) / 4
    lines = ["a title", "q;value", *(f"{q};{value}" for q, value in rows)]
    table = read_table(written(tmp_path, "\n".join(lines)))
    assert (table.names, table.rows.tolist()) == (["q", "value"], rows.tolist())
    with pytest.raises(twin.FileError, match="Line 3003"):
        read_table(written(tmp_path, "\n".join([*lines, "1500;nan"])))


@pytest.mark.parametrize("rows", ["10,\n11,5\n12,9\n13,4\n", "10,1\n11,5\n12,9\n13,\n"], ids=["first", "last"])
def test_an_empty_cell_at_either_end_of_a_pattern_or_form_factor_is_named(tmp_path, rows):
    (path := tmp_path / "table.csv").write_text(f"x,y\n{rows}")
    with pytest.raises(twin.FileError, match="empty cell"):
        twin.MeasuredPattern.read(path, wavelength=1.54)
    with pytest.raises(twin.FileError, match="empty cell"):
        twin.FormFactor.read(path, convention="sin/lambda")


@pytest.mark.parametrize("separator", ["\t", " ", ";", ","])
@pytest.mark.parametrize("row", ["about {}|1500", "{}|about 1500", "{} keV|1500", "roughly at {}|1500"])
@pytest.mark.parametrize(("line", "energy"), [(2, 20.5), (5, 23.5)])
def test_a_first_or_last_row_with_words_is_not_lost_in_silence(tmp_path, separator, row, line, energy):
    lines = ["E|N", "20.5|1500", "21.5|1600", "22.5|1700", "23.5|1500"]
    lines[line - 1] = row.format(energy)
    with pytest.raises((twin.FileError, twin.TwinWarning), match=f"Line {line} "):
        read_table(written(tmp_path, "\n".join(lines).replace("|", separator)))


@pytest.mark.parametrize(
    "header", ["Energy  120", "keV, 80 kVp", "120 kVp\t10 mA", "Spectrum 1 of 2", "col1\tcol2", "# about 20.5\t1500"]
)
def test_a_header_may_hold_numbers(tmp_path, header):
    table = read_table(written(tmp_path, f"{header}\n21.5\t1600\n22.5\t1700\n"))
    assert (table.header, len(table.rows)) == ([header], 2)
