import numpy as np
import pytest

import twin


def test_a_tube_matches_spekpy_with_its_own_filters():
    import spekpy

    peer = spekpy.Spek(kvp=120, th=12).filter("Al", 3.0)
    ours = twin.Spectrum.tube(kvp=120, filters={"Al": 3.0})
    assert ours.mean_energy == pytest.approx(peer.get_emean(), 0.005)
    assert ours.photons_per_mas == pytest.approx(peer.get_flu() * 100**2, 0.01)


def test_a_tube_matches_tg195s_120_kvp_beam(data):
    energies, photons = np.loadtxt(
        data / "tg195" / "spectrum_120kVp.csv", delimiter=",", unpack=True, encoding="utf-8-sig"
    )
    ours = twin.Spectrum.tube(120, filters={"Al": 2.861}, anode_angle_deg=11)
    assert ours.mean_energy == pytest.approx(twin.Spectrum.table(energies, photons).mean_energy, 0.04)


@pytest.mark.parametrize(("name", "line"), [("Am-241", 59.54), ("241am", 59.54), ("Cs137", 661.66), ("co-57", 122.06)])
def test_isotopes(name, line):
    spectrum = twin.Spectrum.isotope(name, filters={"steel": 0.5})
    assert spectrum.energies[spectrum.weights.argmax()] == pytest.approx(line, abs=0.02)


def test_refusals():
    with pytest.raises(twin.SettingError, match="Did you mean 'Am-241'"):
        twin.Spectrum.isotope("Am-214")
    with pytest.raises(twin.SettingError, match="in keV"):
        twin.Spectrum.table([0.02, 0.06], [1, 1])
    with pytest.raises(twin.SettingError, match="no photon leaves"):
        twin.Spectrum.table([10], [1], filters={"Pb": 100}).mean_energy  # noqa: B018


@pytest.mark.parametrize(
    ("anode", "kvp", "foil", "thickness"), [("Cu", 40, "Ni", 0.015), ("Mo", 30, "Zr", 0.1), ("W", 75, "Er", 0.25)]
)
def test_lines_are_filtered_at_their_own_energies(anode, kvp, foil, thickness):
    import spekpy

    energies, fluence = spekpy.Spek(kvp=kvp, th=12, dk=0.05, targ=anode).get_spectrum(diff=False)
    passed = fluence * 100**2 * np.exp(-twin.Material(foil).attenuation(energies) * thickness)
    for width in 1.0, 0.7, 2.0:
        ours = twin.Spectrum.tube(kvp, anode=anode, filters={foil: thickness}, bin_width=width)
        assert ours.photons_per_mas == pytest.approx(passed.sum(), 0.015)
        assert ours.mean_energy == pytest.approx(np.average(energies, weights=passed), 0.005)


@pytest.mark.parametrize(("anode", "kvp", "k_alpha"), [("Cu", 40, 8.048), ("Mo", 30, 17.479), ("W", 120, 59.318)])
def test_the_strongest_line_stands_at_its_energy(anode, kvp, k_alpha):
    spectrum = twin.Spectrum.tube(kvp, anode=anode, filters={"Al": 3.0 if anode == "W" else 0.01})
    assert spectrum.energies[spectrum.weights.argmax()] == pytest.approx(k_alpha, abs=0.002)


@pytest.mark.parametrize("anode", ["Mo", "Rh", "Ag", "Au", "Cu", "Cr"])
def test_an_anodes_voltage_limit_is_checked_when_it_is_set(anode):
    with pytest.raises(twin.SettingError, match="up to 50 kV"):
        twin.Spectrum.tube(60, anode=anode)
    with pytest.raises(twin.SettingError, match="up to 50 kV"):
        twin.Spectrum.tube(60).with_changes({"anode": anode})
