"""One crystal comes out the same, however its CIF spells it. Any warning that is not expected fails a test."""

import gemmi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import twin

pytestmark = pytest.mark.lowest

SYMBOL = "_symmetry_space_group_name_H-M"
SILICON = 8 * 28.0855 / 0.602214 / 5.4309**3


def cif(cell, symmetry, sites, columns="", more=""):
    cell = (cell,) * 3 if np.isscalar(cell) else cell
    tags = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
    head = "".join(f"_cell_{tag} {value}\n" for tag, value in zip(tags, cell, strict=False))
    loop = "".join(f"_atom_site_{tag}\n" for tag in f"label fract_x fract_y fract_z {columns}".split())
    return f"data_x\n{head}{symmetry}\nloop_\n{loop}{sites.replace(';', chr(10))}\n{more}\n"


@pytest.fixture
def read(tmp_path):
    def material(text, **options):
        (path := tmp_path / "crystal.cif").write_text(text)
        return twin.Material.from_cif(path, **options)

    return material


def atoms(material):
    return {gemmi.Element(number).name: round(count, 3) for number, count in material.order.lattice.contents.items()}


@pytest.mark.parametrize(
    "symmetry",
    [
        *(
            f"{SYMBOL} '{each}'"
            for each in ("F d -3 m", "Fd-3m:2", "F d -3 m Z", "Fd3m", "F 41/d -3 2/m", "F4_1/d-32/m (origin choice 2)")
        ),
        "_space_group_name_H-M_ref 'F d -3 m'",
        "_space_group.name_H-M_full 'F 41/d -3 2/m'",
        "_space_group_name_Hall '-F 4vw 2vw 3'",
        "_space_group.name_Hall -F_4vw_2vw_3",
        "_symmetry.Int_Tables_number 227",
        "_space_group_IT_number 227\n_space_group.IT_coordinate_system_code 2",
    ],
)
def test_silicon_in_every_spelling(read, symmetry):
    assert read(cif(5.4309, symmetry, "Si1 1/8 .125 .125")).density == pytest.approx(SILICON, rel=1e-3)


def test_the_origin_is_told_from_the_sites(read):
    symbol = f"{SYMBOL} 'F d -3 m'"
    assert read(cif(5.4309, symbol, "Si 0 0 0")).density == pytest.approx(SILICON, rel=1e-3)
    for sites in "Mg .125 .125 .125;Al .5 .5 .5;O .2624 .2624 .2624", "Mg 0 0 0;Al .625 .625 .625;O .3874 .3874 .3874":
        assert atoms(read(cif(8.08, symbol, sites))) == {"Mg": 8, "Al": 16, "O": 32}
    for sites in "Ti 0 0 0;O 0 0 .2081", "Ti 0 .75 .125;O 0 .75 .3331":
        assert read(cif((3.785, 3.785, 9.514), f"{SYMBOL} I41/amd", sites)).density == pytest.approx(3.89, abs=0.01)


def test_an_origin_that_nothing_settles_is_named(read):
    text = cif(6.358, f"{SYMBOL} 'F d -3 m'", "O .125 .125 .125")
    with pytest.warns(twin.TwinWarning, match="F d -3 m:1' fits too"):
        assert atoms(read(text)) == {"O": 8}
    assert atoms(read(cif(6.358, f"{SYMBOL} 'F d -3 m'", "O .125 .125 .125 16c", "Wyckoff_symbol"))) == {"O": 16}


@pytest.mark.parametrize("symmetry", [f"{SYMBOL} 'R -3 2/c'", f"{SYMBOL} 'R -3 c H'", "_space_group_IT_number 167"])
def test_the_cell_shows_hexagonal_or_rhombohedral_axes(read, symmetry):
    hexagonal = read(cif((4.759, 4.759, 12.991, 90, 90, 120), symmetry, "Al 0 0 .3522;O .3064 0 .25"))
    primitive = read(cif((5.1284,) * 3 + (55.287,) * 3, symmetry, "Al .3522 .3522 .3522;O .5564 .9436 .25"))
    assert (hexagonal.density, primitive.density) == pytest.approx((3.987, 3.987), abs=0.004)


@pytest.mark.parametrize(
    ("full", "short"),
    [
        ("P 21/n 21/m 21/a", "P n m a"),
        ("C2/m2/c21/e", "C m c a"),
        ("P 42/m 21/n 2/m", "P 42/m n m"),
        ("P 42/m", "P 42/m"),
        ("P 63/m 2/m 2/c", "P 63/m m c"),
        ("P-32/m1", "P -3 m 1"),
        ("P 21/a -3", "P a -3"),
        ("F 4/m -3 2/m (No. 225)", "F m -3 m"),
    ],
)
def test_full_symbols(read, full, short):
    cell = (9, 9, 9, 90, 90, 120 if short[2] in "6-" else 90)
    assert read(cif(cell, f"{SYMBOL} '{full}'", "C 0 0 0"), trust_sites=True).order.lattice.symmetry == short


@pytest.mark.parametrize(
    ("angles", "symmetry", "setting"),
    [
        ((90, 100, 90), f"{SYMBOL} P2(1)/n", "P 1 21/n 1"),
        ((90, 90, 100), f"{SYMBOL} P2_1/n", "P 1 1 21/n"),
        ((90, 100, 90), "_space_group.name_H-M_ref 'P 21/c'\n_space_group.IT_coordinate_system_code b2", "P 1 21/n 1"),
        ((90, 90, 90), "_space_group.IT_number 62\n_space_group.IT_coordinate_system_code cab", "P b n m"),
    ],
)
def test_other_axes(read, angles, symmetry, setting):
    assert read(cif((5, 6, 7, *angles), symmetry, "Fe .1 .1 .2"), trust_sites=True).order.lattice.symmetry == setting


def test_dotted_tags(read):
    text = cif(5.64, "_symmetry.space_group_name_H-M 'F m -3 m'", "Na 0 0 0 1.6;Cl .5 .5 .5 1.6", "B_iso_or_equiv")
    assert read(text.replace("_cell_", "_cell.").replace("_atom_site_", "_atom_site.")) == read(text)


@settings(max_examples=20, derandomize=True)
@given(
    angles=st.tuples(*[st.floats(75, 110)] * 3),
    u=st.floats(0.005, 0.05),
    form=st.sampled_from(["U_{}", "B_{}", "beta_{}"]),
)
def test_a_round_tensor_in_any_form_is_the_debye_waller_factor(read, angles, u, form):
    cell, cosines = (3.0, 3.3, 3.7, *angles), np.cos(np.radians(angles))
    metric = np.outer(cell[:3], cell[:3]) * np.append(cosines, 1)[[[3, 2, 1], [2, 3, 0], [1, 0, 3]],]
    beta, lengths = 2 * np.pi**2 * u * np.linalg.inv(metric), np.sqrt(np.diag(np.linalg.inv(metric)))
    tensor = beta if "beta" in form else beta / np.outer(lengths, lengths) * (4 if "B" in form else 0.5 / np.pi**2)
    pairs = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    tags = "".join(f"_atom_site_aniso_{form.format(f'{i + 1}{j + 1}')}\n" for i, j in pairs)
    loop = f"loop_\n_atom_site_aniso_label\n{tags}FE1 {' '.join(f'{tensor[pair]:.12f}' for pair in pairs)}"
    (q, cold), (_, warm) = (
        read(cif(cell, f"{SYMBOL} P1", "Fe1 0 0 0", more=more), trust_sites=True).order.lattice.reflections(0.5)
        for more in ("", loop)
    )
    np.testing.assert_allclose(warm / cold, np.exp(-16 * np.pi**2 * u * q**2), rtol=1e-6)


def test_one_site_has_u_and_the_other_b(read):
    text = cif(5.64, f"{SYMBOL} Fm-3m", "Na 0 0 0 .02(1) ?;Cl .5 .5 .5 . 1.5", "U_iso_or_equiv B_iso_or_equiv")
    assert [site.displacement for site in read(text).order.lattice.sites] == pytest.approx([0.02, 1.5 / 8 / np.pi**2])


@pytest.mark.parametrize(
    ("oxygen", "hydrogen"), [("W1", "H1"), ("Wat", "Hw"), ("OW1", "HO1"), ("O-H", "Ho1"), ("OH2", "D1"), ("H2O", "HE1")]
)
def test_ice_under_any_labels(read, oxygen, hydrogen):
    sites = f"{oxygen} 0 0 0 1;{hydrogen} .09 .09 .09 .5"
    assert atoms(read(cif(6.358, f"{SYMBOL} Fd-3m:1", sites, "occupancy"))) == {"O": 8, "H": 16}


@pytest.mark.parametrize(
    ("cell", "symbol", "sites", "contents"),
    [
        (3.567, "Fd-3m:1", "CA 0 0 0", {"C": 8}),
        (5.463, "Fm-3m", "CA1 0 0 0;F1 .25 .25 .25", {"Ca": 4, "F": 8}),
        (3.165, "Im-3m", "W1 0 0 0", {"W": 2}),
        (3.8, "Pm-3m", "W1 0 0 0;O1 .5 0 0", {"W": 1, "O": 3}),
        (4.874, "Fm-3m", "HO1 0 0 0;N1 .5 .5 .5", {"Ho": 4, "N": 4}),
    ],
)
def test_a_labels_neighbours_tell_its_element(read, cell, symbol, sites, contents):
    assert atoms(read(cif(cell, f"{SYMBOL} {symbol}", sites))) == contents


def test_heavy_ice_agrees_with_its_stated_density(read):
    head = f"{SYMBOL} Fd-3m:1\n_chemical_formula_sum 'D2 O'\n_exptl_crystal_density_diffrn 1.035"
    assert atoms(read(cif(6.358, head, "O 0 0 0 1;D .09 .09 .09 .5", "occupancy"))) == {"O": 8, "H": 16}


def test_a_dummy_site_is_no_atom_and_an_unknown_one_is_refused(read):
    text = cif(3.524, f"{SYMBOL} Fm-3m", "Ni 0 0 0 d;M1 .5 .5 .5 dum", "calc_flag")
    assert atoms(read(text)) == {"Ni": 4}
    with pytest.raises(twin.FileError, match="'M1' names no element"):
        read(text.replace("dum", "d"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (cif(5.4309, f"{SYMBOL} Fd-3m:1", "Si .125 .125 .125"), "plausible: the element usually has 2.33"),
        (cif(5.64, f"{SYMBOL} P1", "Na 0 0 0;Cl .5 .5 .5"), "plausible: .* do not touch"),
        (cif(56.4, f"{SYMBOL} Fm-3m", "Li 0 0 0;H .5 .5 .5"), "plausible: .* nearly empty"),
        (cif(8.08, f"{SYMBOL} Fd-3m:1", "Mg .125 .125 .125;Al .5 .5 .5;O .2624 .2624 .2624"), "plausible: .* apart"),
        (cif(6.358, f"{SYMBOL} Fd-3m:1", "W1 0 0 0"), "oxygen of water"),
        (cif(6.358, f"{SYMBOL} Fd-3m:1", "O1 0 0 0 2", "attached_hydrogens"), "attached_hydrogens"),
        (cif(3.524, f"{SYMBOL} Fm-3m", "Ni 0 0 0 -.01", "U_iso_or_equiv"), "negative thermal"),
        (cif(3.524, f"{SYMBOL} Fm-3m", "Ni 0 0 0 .6", "U_iso_or_equiv"), "B factors"),
        (cif(2.87, f"{SYMBOL} Im-3m\n_symmetry_equiv_pos_as_xyz x,y,z", "Fe 0 0 0;Fe .5 .5 .5"), "has 96"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_doubts_are_named(read, text, words):
    with pytest.warns(twin.TwinWarning, match=words):
        read(text)
