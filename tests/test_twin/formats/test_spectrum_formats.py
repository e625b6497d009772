"""Other programs' spectra and patterns, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import twin

HC = 12.39842


@pytest.fixture
def file(tmp_path):
    def written(text, name="file.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return written


def mean_of(density, low=20, high=80):
    return quad(lambda energy: energy * density(energy), low, high)[0] / quad(density, low, high)[0]


def gps(commands, prefix="/gps/"):
    return "".join(f"{prefix}{each}\n" for each in commands.split(";"))


FALLING = "ene/type Arb;hist/type arb;hist/point 0.02 16;hist/point 0.08 1;"
BINS = "ene/type User;hist/type energy;hist/point 0.02 0;hist/point 0.04 1;hist/point 0.08 1"
RAMP, INVERSE_SQUARE = mean_of(lambda energy: 21 - energy / 4), mean_of(lambda energy: energy**-2)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("100 kV\n2, 0.02, 0\n0.04, 1,\n0.08, 1,\n\nmeasured in 1986\n", 45),
        ("\n2 0.02 1   per MeV\n4.0D-2 1 8.0D-2 1\n", 50),
        ("lines\n2,0,2\n0.08,3\n0.04,1\n", 70),
        ("curve\n2;0;3\n0,02;16\n0,08;1\n", RAMP),
        ("1 0\n0.0595 1\n", 59.5),
        ("1 1\n0.08 3\n0.04 1\n", 70),
        ("2 0.02\n0.08 1\n", 50),
        ("3 0\n0.02 16\n0.08 1\n", RAMP),
        (gps(FALLING + "hist/inter Lin"), RAMP),
        (gps(FALLING + "hist/inter Log"), INVERSE_SQUARE),
        (gps(FALLING + "hist/inter Exp"), mean_of(lambda energy: 16 ** (-energy / 60))),
        (gps(FALLING + "hist/inter Spline"), mean_of(lambda e: 16 - 15 * (t := (e - 20) / 60) ** 2 * (3 - 2 * t))),
        (
            gps("energytype Arb;histname arb;histpoint .02 16;histpoint .08 1;arbint Log", "/gate/source/a/gps/"),
            INVERSE_SQUARE,
        ),
        (gps("ene/diffspec 0;hist/type arb;hist/point .02 6;hist/point .08 3;hist/point .14 0;hist/inter Lin"), 50),
        (gps(BINS + ";hist/type theta;hist/point 0 0;hist/point 0.3 1") + "#/gps/hist/point 0.2 9\n", 45),
        (gps("hist/type energy;hist/point 0.5 1;hist/reset energy;" + BINS), 45),
        (gps(BINS + ";ene/max 60 keV"), 110 / 3),
        (gps("particle gamma;energy 0.14 MeV"), 140),
        (gps("ene/type Gauss;ene/mono 60 keV;ene/sigma 2 keV"), 60),
        (gps("ene/type Pow;ene/min 20 keV;ene/max 80 keV;ene/alpha -2"), INVERSE_SQUARE),
        (gps("ene/type Lin;ene/min 20 keV;ene/max 80 keV;ene/gradient -250;ene/intercept 21"), RAMP),
        (gps("ene/type Exp;ene/min 20 keV;ene/max 80 keV;ene/ezero 0.03"), mean_of(lambda e: np.exp(-e / 30))),
    ],
)
def test_transport_codes(file, text, mean):
    assert twin.Spectrum.read(file(text)).mean_energy == pytest.approx(mean)


def test_a_macro_with_several_sources_and_a_file_beside_it(file):
    file("3 0\n0.02 16\n0.08 1\n", "tube.txt")
    tube = gps("gps/energytype UserSpectrum;gps/setSpectrumFile tube.txt", "/gate/source/tube/")
    path = file(tube + gps(BINS, "/gate/source/other/gps/"))
    assert [twin.Spectrum.read(path, column=each).mean_energy for each in ("tube", "other")] == pytest.approx(
        [RAMP, 45]
    )
    with pytest.raises(twin.FileError, match="column=: tube, other"):
        twin.Spectrum.read(path)


@settings(max_examples=25, derandomize=True)
@given(st.lists(st.tuples(st.floats(0.01, 40), st.floats(0.01, 9)), min_size=2, max_size=7))
def test_any_curve_keeps_its_mean(file, points):
    energies, density = 5 + np.cumsum([step for step, _ in points]), np.array([value for _, value in points])
    rows = "".join(f"{energy / 1000} {value}\n" for energy, value in zip(energies, density, strict=True))
    (a, b), (f, g) = (energies[:-1], energies[1:]), (density[:-1], density[1:])
    mean = ((b - a) * (f * (2 * a + b) + g * (a + 2 * b)) / 6).sum() / np.trapezoid(density, energies)
    for head in "3 0\n", f"title\n{len(points)}, 0, 3\n":
        assert twin.Spectrum.read(file(head + rows)).mean_energy == pytest.approx(mean)


@pytest.mark.parametrize(
    ("head", "options", "exponent"),
    [
        ("Energy (eV),Flux (ph/s/0.1%BW)", {}, -1),
        ("Energy (eV),Flux (ph/s/0.1%BW)", {"values": "density"}, -1),
        ("eV,ph/s/mr^2/0.1%B.W.", {}, -1),
        ("E [eV],Brilliance", {}, -1),
        ("# flux in photons per 0.1 % bandwidth\nE [eV],Flux", {}, -1),
        ("E [eV],Spectral power [Watts/eV]", {}, -1),
        ("E [eV],P (mW/mm²/keV)", {}, -1),
        ("E [eV],Power (W/0.1%bw)", {}, -2),
        ("# Power 50 W, bandwidth 2%\nE [eV],Flux (ph/s/eV)", {}, 0),
        ("E [eV],Photons per 1 eV bandwidth", {}, 0),
        ("", {"values": "per_bandwidth"}, -1),
        ("", {"values": "power"}, -1),
    ],
)
def test_flux_per_bandwidth_and_power(file, head, options, exponent):
    rows = "".join(f"{energy:.3f},1e12\n" for energy in np.geomspace(20e3, 80e3, 300))
    mean = twin.Spectrum.read(file(f"{head}\n{rows}"), **options).mean_energy
    assert mean == pytest.approx(mean_of(lambda energy: energy**exponent), rel=0.003)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Energy (keV),N\n20,\n30,1\n40,1\n", "Line 2 .*empty cell"),
        ("20.5;\n30.5;1\n40.5;1\n", "Line 1 .*empty cell"),
        ("keV\tN\n\t77\n30\t1\n40\t1\n", "Line 2 .*empty cell"),
        ("keV,N\n20,1\n30,\n40,1\n", "Line 3 .*empty cell"),
        ("keV,N\n20,1\n30,1\n40,\n", "Line 4 .*empty cell"),
        ("keV,N,error\n20,1,\n30,1,2\n", "Line 2 .*empty cell"),
        ("title\n3, 0.02, 0\n0.04, 1\n0.08, 1\n", "announces 3 rows"),
        ("title\n2, 0.02, 0\n0.04,\n0.08, 1\n", "Line 3 .*empty cell"),
        ("Wavelength (A),N\n0.2,1\n0.3,1\n", "against wavelength"),
        (gps("ene/type Brem"), "'brem', which is not read"),
        (gps("ene/type Arb;hist/file gone.dat"), "'gone.dat', which is missing"),
    ],
)
def test_the_true_cause_is_named(file, text, message):
    with pytest.raises(twin.FileError, match=message):
        twin.Spectrum.read(file(text))


Q = np.linspace(0.05, 0.6, 23)
TWO_THETA = 2 * np.arcsin(Q * 0.5)


@pytest.mark.parametrize(
    ("head", "places", "options"),
    [
        ("# q_nm^-1  I", 40 * np.pi * Q, {}),
        ("Q (1/Å),Intensity", 4 * np.pi * Q, {}),
        ("scan.tif\nQ (Inverse Nanometres)\nIntensity\n23", 40 * np.pi * Q, {}),
        ("sin(theta)/lambda (1/nm),I", 10 * Q, {}),
        ("1/d (1/A),I", 2 * Q, {}),
        ("d (Å),counts", 0.5 / Q, {}),
        ("# d_nm  I", 0.05 / Q, {}),
        ("# d*2_A^-2  I", 4 * Q**2, {}),
        ("q (1/A),I", Q, {"convention": "sin/lambda"}),
        ("", 20 * Q, {"convention": "2sin/lambda", "unit": "1/nm"}),
        ("# 2th_rad  I", TWO_THETA, {"wavelength": 0.5}),
        ("# Wavelength: 5e-11 m\n# 2th_deg  I", np.degrees(TWO_THETA), {}),
        ("Energy (eV),I", 1000 * HC * Q / np.sin(np.radians(5)), {"angle_deg": 10}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_pattern_against_any_axis(file, head, places, options):
    rows = "".join(f"{place:.9f}{',' if ',' in head else ' '}1\n" for place in places)
    np.testing.assert_allclose(twin.MeasuredPattern.read(file(f"{head}\n{rows}"), **options).q, Q, rtol=1e-5)


@pytest.mark.parametrize(
    ("head", "factor"), [("", (1 + np.cos(TWO_THETA) ** 2) / 2), ("# Polarization factor: 0.99", 1)]
)
def test_polarisation_is_divided_out_once(file, head, factor):
    rows = "".join(f"{q} {count} 0.1\n" for q, count in zip(4 * np.pi * Q, factor + 0 * Q, strict=True))
    pattern = twin.MeasuredPattern.read(file(f"{head}\n# q_A^-1 I sigma\n{rows}"), wavelength=0.5)
    np.testing.assert_allclose(pattern.intensity, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("head", "message"), [("q (1/A),I", "convention="), ("q,I", "unit="), ("r_mm,I", "Export"), ("Channel,I", "Export")]
)
def test_an_axis_that_is_not_clear(file, head, message):
    with pytest.raises(twin.FileError, match=message):
        twin.MeasuredPattern.read(file(f"{head}\n0.2,1\n0.4,1\n0.6,1\n"), wavelength=1)


def test_an_analyser_with_two_detectors(file):
    head = "VERSION: 3.1\nELEMENTS: 2\nCHANNELS: 3\nCAL_OFFSET: 0 20\nCAL_SLOPE: 1 10\nCAL_QUAD: 0 1\nTWO_THETA: 5 60\n"
    path = file(head + "DATA:\n9 1\n9 1\n9 2\n")
    np.testing.assert_allclose(twin.MeasuredPattern.read(path, column=1).q, np.array([20, 31, 44]) / 2 / HC, rtol=1e-5)
    assert twin.Spectrum.read(path, column=1).mean_energy == pytest.approx(139 / 4)
    for options, message in ({}, "several detectors"), ({"column": 0}, "calibration="):
        with pytest.raises(twin.FileError, match=message):
            twin.MeasuredPattern.read(path, **options)


def test_golds_lines_lie_where_its_lattice_puts_them(data):
    pattern = twin.MeasuredPattern.read(data / "powder/gold_energy_dispersive.hpmca")
    for line in np.sqrt([8, 11, 16]) / (2 * 4.0782):
        near = np.abs(pattern.q / line - 1) < 0.01
        assert np.average(pattern.q[near], weights=pattern.intensity[near] ** 2) == pytest.approx(line, rel=0.002)
