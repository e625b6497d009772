import pytest

import twin


def makeup(name):
    return dict(twin.Material(name, 2.0).composition)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("CuSO4.5H2O", "CuSO9H10"),
        ("CuSO₄·5H₂O", "CuSO9H10"),
        ("CuSO4 * 5 H2O", "CuSO9H10"),
        ("Na2B4O7.10H2O", "Na2B4O17H20"),
        ("Na2CO3.H2O", "Na2CO4H2"),
        ("NaCl.2H2O", "NaClO2H4"),
        ("CaSO4.0.5H2O", "Ca2S2O9H2"),
        ("CaSO4·½H2O", "Ca2S2O9H2"),
        ("CaSO4.1/2H2O", "Ca2S2O9H2"),
        ("3CdSO4.8H2O", "Cd3S3O20H16"),
        ("K4[Fe(CN)6].3H2O", "K4FeC6N6O3H6"),
        ("K2SO4.Al2(SO4)3.24H2O", "KAlS2O20H24"),
        ("Al2O3·2SiO2·2H2O", "Al2Si2O9H4"),
        ("Cd0.5Zn0.5Te", "CdZnTe2"),
        ("C2.5H4O", "C5H8O2"),
        ("CsI(Tl)", "CsI"),
        ("Gd2O2S:Tb", "Gd2O2S"),
    ],
)
def test_formulas_as_chemists_write_them(written, meant):
    assert makeup(written) == pytest.approx(makeup(meant), 1e-3)


def test_trade_names_are_what_the_trade_means():
    c4 = twin.Material.mixture({"C3H6N6O6": 0.91, "C4H8": 0.09}, density=1.6)
    assert twin.Material("C4").attenuation(30) == pytest.approx(c4.attenuation(30))
    assert makeup("Ti6Al4V")[22] == pytest.approx(0.9)
    assert makeup("SS304")[26] == pytest.approx(0.7)


@pytest.mark.parametrize(
    "name", ["BK7", "H13", "S235", "Al7075", "CuZn37", "AlSi10Mg", "Sn63Pb37", "BC408", "Co60", "Al2O3.2SiO2"]
)
def test_what_only_looks_like_a_formula_is_not_taken_for_one_in_silence(name):
    with pytest.warns(twin.TwinWarning, match="read as a chemical formula"):
        doubted = makeup(name)
    assert makeup(f"({name})") == pytest.approx(doubted)
    with pytest.raises(twin.SettingError, match="though it looks like"):
        twin.Material(name)


@pytest.mark.parametrize("name", ["N2", "SF6", "B4C", "C8H8", "KNO3", "Bi4Ge3O12", "C60", "Mg2Si", "C7H5N3O6"])
def test_ordinary_formulas_pass(name):
    assert sum(makeup(name).values()) == pytest.approx(1)
