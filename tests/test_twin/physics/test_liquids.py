import numpy as np
import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st
from rigs import bench

import twin
from twin.physics.liquids import SYNTHETIC_NAMES, synthetic

FILES = {"water": "water", "pmma": "pmma", "polycarbonate": "lexan", "fat": "pork_fat"}
PER_GRAM = xraylib.RE2 * xraylib.AVOGNUM / 10  # from F²/(molecular weight) to 1/(mm sr), at 1 g/cm³


@pytest.mark.parametrize("name", FILES)
def test_fits_are_within_five_percent_of_the_measurements(data, name):
    q, amplitude = np.loadtxt(data / "form_factors" / f"mff_{FILES[name]}.dat").T
    material, within = twin.Material(name), (q >= 0.05) & (q <= 0.5)
    measured = PER_GRAM * material.density * amplitude[within] ** 2
    np.testing.assert_allclose(material.coherent_profile(q[within]), measured, rtol=0.05)


@pytest.mark.parametrize("name", FILES)
def test_fits_tend_to_independent_atoms_and_leave_attenuation_alone(name):
    material, plain = twin.Material(name), twin.Material(name, structure=twin.IndependentAtoms())
    far = np.linspace(1.2, 20, 50)
    np.testing.assert_allclose(material.coherent_profile(far), plain.coherent_profile(far), rtol=0.01)
    assert material.attenuation(40.0) == plain.attenuation(40.0)
    assert not material.order.synthetic


def test_aliases_share_a_fit_and_other_materials_have_none():
    assert twin.Material("H2O").order == twin.Material("Water, Liquid").order == twin.Material("water").order
    assert twin.Material("lexan").order == twin.Material("polycarbonate").order != twin.Material("acrylic").order
    assert twin.Material("water vapor").order is twin.Material("nylon").order is None


@pytest.mark.parametrize("name", SYNTHETIC_NAMES)
def test_made_up_profiles_say_so(name):
    assert "synthetic" in synthetic(name).name
    assert synthetic(name).order.synthetic


@pytest.mark.parametrize("name", ["water", "fat"])  # their profiles hold less, and more, than the tabulated total
def test_both_engines_scatter_the_profile_in_absolute_units(name):
    q, material = 0.12, twin.Material(name)
    angle = 2 * np.arcsin(q * 12.3984 / 60)
    pixel = twin.FreePixels(centers=[500 * np.array([np.sin(angle), np.cos(angle), 0])], size=0.5)
    scanner, foil = bench(twin.PencilBeam(diameter=0.01), pixel), twin.Box(material=material, size=(9, 0.1, 9))
    coherent, both = (
        1e6 * 0.1 * 0.25 / 500**2 * (material.coherent_profile(q) + more * material.incoherent_profile(q))
        for more in (0, 1)
    )
    analytic = scanner.acquire(twin.Phantom([foil]), twin.Analytic(noise=False, scatter=True, scatter_points=256))
    simulated = scanner.acquire(twin.Phantom([foil]), twin.MonteCarlo(histories=4000, noise=False), seed=0)
    assert float(analytic.counts["panel"].sum()) == pytest.approx(both, rel=0.01)
    assert float(simulated.transport.parts["panel"].sel(kind="coherent").sum()) == pytest.approx(coherent, rel=0.01)


def test_measured_files_open_in_their_own_units(data):
    folder, q = data / "form_factors", np.linspace(0.05, 0.5, 40)
    one = twin.FormFactor.read(folder / "mff_water.dat", convention="sin/lambda")
    other = twin.FormFactor.read(folder / "waterMIF.dat", convention="sin/lambda", unit="1/nm")
    profiles = [twin.Material("water", structure=each).coherent_profile(q) for each in (one, other)]
    np.testing.assert_allclose(*profiles, rtol=1e-3)
    caffeine = twin.FormFactor.read(folder / "caffeineMIF.dat", convention="sin/lambda", unit="1/nm")
    fine = np.linspace(0.04, 0.3, 500)
    assert fine[twin.Material("C8H10N4O2", 1.23, structure=caffeine).coherent_profile(fine).argmax()] == pytest.approx(
        0.0533, abs=0.001
    )
    with pytest.warns(twin.TwinWarning, match="convention=, unit="):
        twin.Material("water", structure=other.with_changes({"unit": "1/A"})).coherent_profile(q)


@given(
    st.sampled_from([("sin/lambda", 1), ("2sin/lambda", 2), ("4pi*sin/lambda", 4 * np.pi)]),
    st.sampled_from([("1/A", 1), ("1/nm", 10)]),
    st.floats(0.05, 0.3),
)
def test_every_convention_puts_a_peak_in_the_same_place(convention, unit, peak):
    q = np.array([0, peak - 0.01, peak, peak + 0.01]) * convention[1] * unit[1]
    table = twin.FormFactor(q=q, values=[1, 1, 3, 1], convention=convention[0], unit=unit[0], quantity="interference")
    at = np.array([peak, 0.6])
    ratio = twin.Material("nylon", structure=table).coherent_profile(at) / twin.Material("nylon").coherent_profile(at)
    np.testing.assert_allclose(ratio, [3, 1])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("0.1 1\n0.2 2", {}, "needs the setting 'convention'"),
        ("0.2 1\n0.1 2", {"convention": "sin/lambda"}, "must rise"),
        ("0.1 1\n0.2 -2", {"convention": "sin/lambda"}, "at least 0"),
        ("0.1 1\n0.2 x\n0.3 1", {"convention": "sin/lambda"}, "Line 2"),
        ("q F", {"convention": "sin/lambda"}, "holds no table"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, settings, message):
    (tmp_path / "table.dat").write_text(text)
    with pytest.raises(twin.TwinError, match=message):
        twin.FormFactor.read(tmp_path / "table.dat", **settings)
