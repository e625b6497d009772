import os
import subprocess
import sys

import numpy as np
import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st

import twin
from twin.physics import atoms, two_effects
from twin.physics.attenuation_basis import TWO_EFFECTS


@pytest.mark.parametrize("file", ["air", "aluminium_z13", "cdte", "pmma", "polyethylene", "pvc", "teflon", "water"])
def test_attenuation_agrees_with_nist(data, file):
    table = np.loadtxt(data / "nist" / f"{file}.csv", delimiter=",")
    energies = table[:, 0] * 1000
    # An edge is listed twice at one rounded energy: look just below it, then just above.
    energies = energies + 0.01 * ((np.diff(energies, prepend=0) == 0) * 1.0 - (np.diff(energies, append=0) == 0))
    rows = (energies >= 20) & (energies <= 150)
    material = twin.Material(file.partition("_")[0])
    assert rows.sum() >= 8
    np.testing.assert_allclose(material.attenuation(energies[rows]) * 10 / material.density, table[rows, 1], rtol=0.005)


@pytest.mark.parametrize("name", ["water", "salt", "delrin", "PVC", "HDPE", "Teflon", "rubber", "cotton", "steel"])
def test_names_in_any_case(name):
    assert (
        len({twin.Material(spelt).attenuation(60.0) for spelt in (name, name.upper(), name.lower(), name.title())}) == 1
    )


def test_every_nist_compound():
    for name in xraylib.GetCompoundDataNISTList():
        material = twin.Material(name.upper())
        assert material.attenuation(50.0) == pytest.approx(
            xraylib.CS_Total_CP(name, 50.0) * material.density / 10, 1e-3
        )


def test_case_tells_formulas_apart():
    assert list(twin.Material("Co").composition) == [27]
    assert list(twin.Material("CO", density=0.00125).composition) == [6, 8]
    assert list(twin.Material("TiN", density=5.2).composition) == [7, 22]
    assert list(twin.Material("Tin").composition) == [50]
    assert twin.Material("CdTe").density == 5.85
    for formula in "CO", "C2H3Cl", "TiN":
        with pytest.raises(twin.SettingError, match="no usual density"):
            twin.Material(formula)


@pytest.mark.parametrize("name", ["PU", "CU", "HIPS", "PVB", "SIC"])
def test_an_acronym_is_not_read_as_a_formula(name):
    with pytest.raises(twin.SettingError, match="as a formula it would be"):
        twin.Material(name, density=1.2)
    assert len(twin.Material("1".join(name) + "1", density=1.2).composition) == len(name)


@given(st.floats(0.01, 0.99), st.floats(20, 150))
def test_a_mixture_is_the_sum_of_its_parts(share, energy):
    mixed = twin.Material.mixture({"water": share, "salt": 1 - share})
    water, salt = twin.Material("water"), twin.Material("salt")
    by_mass = share * water.attenuation(energy) + (1 - share) * salt.attenuation(energy) / salt.density
    assert mixed.attenuation(energy) == pytest.approx(by_mass * mixed.density)
    assert 1 / mixed.density == pytest.approx(share + (1 - share) / salt.density)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: twin.Material("water", density=1000), "kg/m³"),
        (lambda: twin.Material("water").attenuation(60000), "in keV"),
        (lambda: twin.Material("water").attenuation(np.nan), "in keV"),
        (lambda: twin.Material.mixture({"water": 90, "salt": 10}), "sum to 1"),
        (lambda: twin.Material.mixture({"C": 0.9, "H": 0.1}), "Give its density"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(twin.SettingError, match=words):
        build()


def test_the_coherent_profile_integrates_to_the_cross_section():
    iron, cosines = twin.Material("iron"), np.cos(np.linspace(np.pi, 0, 20001))
    per_angle = iron.coherent_profile(60 / 12.3984 * np.sqrt((1 - cosines) / 2)) * (1 + cosines**2) / 2
    assert 2 * np.pi * np.trapezoid(per_angle, cosines) == pytest.approx(iron.attenuation(60, "coherent"), 0.01)


@pytest.mark.parametrize(
    ("name", "atomic_number"), [("water", 7.45), ("aluminium", 13), ("teflon", 8.45), ("graphite", 6)]
)
def test_the_basis_gives_back_atomic_number_and_electrons(name, atomic_number):
    material, energies = twin.Material(name), np.linspace(35, 140, 20)
    coefficients = TWO_EFFECTS.coefficients(material)
    np.testing.assert_allclose(
        coefficients @ TWO_EFFECTS.functions(energies), material.attenuation(energies), rtol=0.015
    )
    found, electrons = two_effects.atomic_number_and_electrons(*coefficients[:, None])
    assert found[0] == pytest.approx(atomic_number, abs=0.1)
    assert electrons[0] == pytest.approx(material.electron_density, 0.005)


def test_a_symbol_without_its_capitals_is_read_unless_it_could_be_a_gas():
    assert twin.Material("al").composition == twin.Material("AL").composition == {13: 1.0}
    with pytest.raises(twin.SettingError, match="needs its capitals"):
        twin.Material("co")
    with pytest.raises(twin.SettingError, match="needs its capitals"):
        twin.Material("PA", 1.14)


@pytest.mark.parametrize(
    ("name", "formula", "units", "cell_volume"),
    [
        ("CdTe", "CdTe", 4, 6.481**3),
        ("cadmium telluride", "CdTe", 4, 6.481**3),
        ("GaAs", "GaAs", 4, 5.6533**3),
        ("Si", "Si", 8, 5.431**3),
        ("Ge", "Ge", 8, 5.658**3),
        ("CsI", "CsI", 1, 4.568**3),
        ("NaI", "NaI", 4, 6.473**3),
        ("GOS", "Gd2O2S", 1, 3.852**2 * 6.667 * 3**0.5 / 2),
        ("BGO", "Bi4Ge3O12", 4, 10.52**3),
        ("YAG", "Y3Al5O12", 8, 12.008**3),
    ],
)
def test_sensor_crystals_have_the_density_of_their_unit_cells(name, formula, units, cell_volume):
    mass = units * xraylib.CompoundParser(formula)["molarMass"] / 0.602214
    assert twin.Material(name).density == pytest.approx(mass / cell_volume, 0.005)


def test_every_elements_compton_shells_hold_all_its_electrons():
    assert [sum(shell[0] for shell in atoms._shells(z)) for z in range(1, 99)] == pytest.approx(range(1, 99), 1e-4)
    binding = atoms.electrons(twin.Material("C"), 6000)[:, 1]
    assert (binding == binding.max()).mean() == pytest.approx(2 / 6, 0.01)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_forked_worker_can_look_up_cross_sections():
    program = (
        "import multiprocessing, twin\n"
        "def mu(energy): return twin.Material('water').attenuation(energy)\n"
        "mu(50.0)\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool: print(pool.apply_async(mu, (60.0,)).get(30))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"OMP_NUM_THREADS": "2"}, capture_output=True, text=True
    )
    assert float(done.stdout) == pytest.approx(0.02059, 1e-3)
