import warnings

import numpy as np
import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import twin
from twin.physics.constants import ELECTRON_RADIUS, HC
from twin.physics.crystals.built_in import NAMES

COPPER_K_ALPHA = 1.5418
SALT = """data_salt
_chemical_formula_sum 'Cl Na'
_cell_formula_units_Z 4
_cell_length_a 5.64
_cell_length_b 5.64
_cell_length_c 5.64
_symmetry_space_group_name_H-M 'F m -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
Na 0 0 0
Cl 0.5 0.5 0.5
"""


def from_text(folder, text, **options):
    (path := folder / "crystal.cif").write_text(text)
    return twin.Material.from_cif(path, **options)


def test_salt_has_the_textbook_structure_factors(tmp_path):
    q, areas = from_text(tmp_path, SALT).bragg_peaks(0.26)
    np.testing.assert_allclose(q, np.sqrt([3, 4, 8]) / (2 * 5.64))
    sodium, chlorine = (np.array([xraylib.FF_Rayl(element, each) for each in q]) for element in (11, 17))
    squares = np.array([8, 6, 12]) * (4 * (chlorine + sodium * (-1, 1, 1))) ** 2
    np.testing.assert_allclose(areas, ELECTRON_RADIUS**2 * 1e21 * squares / (32 * np.pi * 5.64**6 * q**2), rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_a_built_in_crystal_has_its_density_and_keeps_the_sum_rule(name):
    material, edges = twin.Material(name), np.linspace(0.5, 1.9, 1401)
    assert material.order.lattice.density == pytest.approx(material.density, rel=0.004)
    free = twin.Material(name, structure=twin.IndependentAtoms())
    own, atoms = (each.mean_coherent_profile(edges) @ np.diff(edges**3) for each in (material, free))
    assert own == pytest.approx(atoms, rel=0.05)


@pytest.mark.parametrize("energy", [8.0, 25.0, 70.0])
def test_the_cross_section_is_the_integral_of_the_profile(energy):
    diamond, half_sines = twin.Material("diamond"), np.linspace(0, 1, 60001)
    per_angle = diamond.coherent_profile(energy / HC * half_sines) * (1 + (1 - 2 * half_sines**2) ** 2) / 2
    integral = 8 * np.pi * np.trapezoid(per_angle * half_sines, half_sines)
    assert diamond.attenuation(energy, "coherent") == pytest.approx(integral, rel=0.002)
    parts = sum(diamond.attenuation(energy, process) for process in ("photoelectric", "compton", "coherent"))
    assert diamond.attenuation(energy) == pytest.approx(parts)


@given(st.floats(1e-5, 0.01), st.floats(0.1, 1), st.integers(1, 300))
def test_a_peak_keeps_its_strength_at_any_width_packing_and_sampling(width, packing, cells):
    solid, edges = twin.Material("diamond"), np.linspace(0.2, 0.29, cells + 1)
    loose = twin.Material("diamond", solid.density * packing, structure=solid.order.with_changes({"peak_width": width}))
    (q,), (area,) = solid.bragg_peaks(0.3)
    assert loose.mean_coherent_profile(edges) @ np.diff(edges**2) == pytest.approx(packing * 2 * q * area, rel=0.015)


def test_heat_dims_a_peak_by_the_debye_waller_factor(tmp_path):
    (q, cold), (_, warm) = (from_text(tmp_path, SALT, displacement=u).bragg_peaks(0.6) for u in (0, 0.02))
    np.testing.assert_allclose(warm / cold, np.exp(-16 * np.pi**2 * 0.02 * q**2))


def test_a_mixture_has_its_parts_peaks():
    mixed = twin.Material.mixture({"salt": 0.5, "water": 0.5})
    share = 0.5 * mixed.density / twin.Material("salt").density
    np.testing.assert_allclose(mixed.bragg_peaks(0.4)[1], share * twin.Material("salt").bragg_peaks(0.4)[1])


DENSITIES = {
    "Al-Aluminum": 2.70,
    "Al2O3-Corundum": 4.008,
    "C-Diamond": 3.516,
    "C-Graphite": 2.281,
    "CaCO3-Calcite": 2.707,
    "KCl-Sylvite": 1.987,
    "MgOH2-Brucite": 2.39,
    "Montmorillonite": 1.801,
    "NaCl-Halite": 2.163,
    "NaClO3": 2.516,
    "Sapphire_AMCSD_duplicate_tag": 3.984,
    "Si_setting2": 2.33,
    "Sr3LiRuO6_two_blocks": 5.216,
    "caffeine": 1.452,
    "sucrose": 1.584,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_real_files_have_their_density(data, name):
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        material = twin.Material.from_cif(data / "crystals" / f"{name}.cif")
    assert material.density == pytest.approx(DENSITIES[name], rel=0.003)
    assert ["contradict" in str(each.message) for each in remarks] == [True] * (name == "caffeine")


@pytest.mark.parametrize("name", ["halite", "sylvite", "calcite", "corundum", "graphite"])
def test_peaks_lie_where_they_were_measured(data, name):
    table = np.genfromtxt(data / "powder" / "rockjock_cu_kalpha.csv", delimiter=",", names=True)
    measured, counts = np.sin(np.radians(table["two_theta_deg"] / 2)) / COPPER_K_ALPHA, table[name.upper()]
    q, areas = twin.Material(name).bragg_peaks(measured[-1] * 0.98)
    strong = q[areas > 0.3 * areas.max()]
    found = [
        measured[np.argmax(gaussian_filter1d(counts, 2) * (np.abs(measured / each - 1) < 0.01))] for each in strong
    ]
    np.testing.assert_allclose(found, strong, rtol=0.005)


def test_a_measured_pattern_finds_the_absolute_scale():
    salt, q = twin.Material("salt"), np.linspace(0.05, 1.2, 5000)
    copy = twin.Material("salt", structure=twin.MeasuredPattern(q=q, intensity=777 * salt.coherent_profile(q)))
    edges = np.array([0.16, 0.2, 0.28, 0.6, 1.1, 1.5])
    np.testing.assert_allclose(copy.mean_coherent_profile(edges), salt.mean_coherent_profile(edges), rtol=0.06)


def test_a_powder_survives_its_file(tmp_path):
    material = from_text(tmp_path, SALT, name="table salt", packing=0.6, peak_width=0.004)
    twin.Phantom([twin.Sphere(material=material, radius=5)]).save(tmp_path / "ball.toml")
    loaded = twin.load(tmp_path / "ball.toml").materials[0]
    assert (loaded.name, loaded.density) == ("table salt", pytest.approx(0.6 * 2.164, rel=1e-3))
    assert loaded.coherent_profile(0.177) == material.coherent_profile(0.177)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("F m -3 m", "P 1", "contradict its declared contents"),
        ("Z 4", "Z 2", "contradict its declared contents"),
        ("Cl 0.5", "K 0.5", "contradict its declared contents"),
        ("F m -3 m", "Q 9", "no space group"),
        ("length_b 5.64", "length_b 7", "does not have this symmetry"),
        ("_cell_length_a 5.64", "", "finite number"),
        ("data_salt", "salt", "not valid CIF"),
        ("fract_x", "Cartn_x", "no atom sites"),
    ],
)
def test_faulty_files_are_refused(tmp_path, old, new, words):
    with pytest.raises(twin.FileError, match=words):
        from_text(tmp_path, SALT.replace(old, new))


def test_other_refusals(tmp_path):
    with pytest.raises(twin.FileError, match="Cannot read"):
        twin.Material.from_cif(tmp_path / "none.cif")
    with pytest.raises(twin.SettingError, match="no lattice"):
        twin.Material("water").bragg_peaks()
    with pytest.raises(twin.SettingError, match="by mass"):
        twin.Material("water", structure=twin.Material("salt").order).coherent_profile(0.1)
