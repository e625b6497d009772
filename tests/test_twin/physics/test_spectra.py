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
