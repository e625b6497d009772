"""Half-value layers, air kerma and effective atomic numbers, against other codes and closed forms."""

import numpy as np
import pytest
import xraylib

import twin


@pytest.mark.parametrize(("kvp", "filters"), [(40, {"Al": 1}), (100, {"Al": 3}), (140, {"Al": 3, "Cu": 0.5})])
def test_a_tube_against_spekpy(kvp, filters):
    import spekpy

    theirs = spekpy.Spek(kvp=kvp, th=12, z=70, mas=2.5).multi_filter(list(filters.items()))
    ours = twin.Spectrum.tube(kvp, filters=filters)
    for absorber in "Al", "Cu":
        assert ours.half_value_layer(absorber) == pytest.approx(theirs.get_hvl1(matl=absorber), rel=0.02)
    assert ours.air_kerma(mas=2.5, distance=700) * 1e6 == pytest.approx(theirs.get_kerma(), rel=0.02)


def columns(path):
    rows = [line.split(",")[:2] for line in path.read_text("utf-8-sig").splitlines() if line[:1].isdigit()]
    return np.array(rows, float).T


@pytest.mark.parametrize(("kvp", "layer"), [(30, 0.3431), (100, 3.949784)])
def test_the_half_value_layers_of_tg_195(data, kvp, layer):
    """Its kerma is scored after a metre of air."""
    spectrum = twin.Spectrum.table(*columns(data / "tg195" / f"spectrum_{kvp}kVp.csv"), filters={"air": 1000})
    assert spectrum.half_value_layer() == pytest.approx(layer, rel=0.01)


def test_the_kerma_of_lines_against_the_table_of_tg_195(data):
    energies, per_gram = columns(data / "tg195" / "air_energy_absorption.csv")  # keV, and cm²
    for energy, area in zip(energies[energies >= 5], per_gram[energies >= 5], strict=True):
        expected = 500 * area * 1000 * energy * 1.602176634e-16  # 5 photons/mm² are 500 per cm²
        assert twin.Spectrum.line(energy).air_kerma(fluence=5) == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("energy", [10, 60, 300])
def test_a_lines_layer_has_a_closed_form(energy):
    expected = 10 * np.log(2) / (8 * xraylib.CS_Total(29, energy))
    assert twin.Spectrum.line(energy).half_value_layer(twin.Material("Cu", 8)) == pytest.approx(expected, rel=1e-9)


def test_the_layer_halves_the_kerma_of_lines_far_apart():
    energies, photons = np.array([2, 20, 700]), np.array([1, 30, 20])
    layer = twin.Spectrum.table(energies, photons).half_value_layer()
    each = photons * [twin.Spectrum.line(energy).air_kerma(fluence=1) for energy in energies]
    passed = np.exp(-layer * twin.Material("Al").attenuation(energies))
    assert np.average(passed, weights=each) == pytest.approx(0.5, rel=1e-9)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "needs either"),
        ({"mas": 1, "fluence": 1}, "needs either"),
        ({"distance": 1, "fluence": 1}, "needs either"),
        ({"mas": 1}, "needs a tube"),
        ({"fluence": -1}, "fluence must be more than 0"),
        ({"fluence": "1"}, "fluence: expected a finite number"),
    ],
)
def test_kerma_refuses(given, cause):
    with pytest.raises(twin.SettingError, match=cause):
        twin.Spectrum.line(60).air_kerma(**given)


def test_a_vacuum_has_no_layer():
    with pytest.raises(twin.SettingError, match="stops no photon"):
        twin.Spectrum.line(60).half_value_layer("vacuum")


@pytest.mark.parametrize("name", ["water", "hdpe", "pmma", "teflon", "pvc", "bone", "salt", "Al", "steel", "Sn"])
def test_a_material_has_the_numbers_of_its_maps_and_of_mayneords_rule(name):
    material = twin.Material(name)
    truth = twin.Phantom([twin.Sphere(material=material, radius=9)]).truth(twin.Grid(shape=(1, 1), spacing=1))
    assert material.effective_atomic_number == pytest.approx(truth.effective_atomic_number.item(), rel=1e-6)
    assert material.electron_density == pytest.approx(truth.electron_density.item(), rel=1e-9)
    numbers = np.array(list(material.composition))
    electrons = np.array([z * share / xraylib.AtomicWeight(z) for z, share in material.composition.items()])
    mayneord = np.average(numbers**2.94, weights=electrons) ** (1 / 2.94)
    assert material.effective_atomic_number == pytest.approx(mayneord, rel=0.03)


def test_a_k_edge_gives_no_plausible_wrong_number():
    assert [twin.Material(name).effective_atomic_number for name in ("lead", "W", "vacuum")] == [82, 74, 0]
    with pytest.warns(twin.TwinWarning, match="K edge"):
        assert np.isnan(twin.Material("CsI").effective_atomic_number)
