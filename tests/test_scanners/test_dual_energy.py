import numpy as np
import pytest
from rigs import EXACT, WATER_60, disc, mean_within

import phantoms
import scanners
import twin
from twin.design.regions import interior, signal_to_noise


def test_it_has_the_papers_size():
    scanner = scanners.dual_energy_ct()
    assert [source.spectrum.kvp for source in scanner.sources] == [95, 130]
    assert (scanner.motion.views, scanner.detectors[0].layout.shape) == (720, (1, 1024))
    assert (scanner.grid.shape, scanner.grid.spacing) == ((512, 512), pytest.approx(0.928))
    assert scanner.reconstructor() == twin.SPDE()


@pytest.mark.parametrize(
    "variant",
    [{}, {"geometry": "fan"}, {"geometry": "cone", "rows": 4}, {"detector": "sandwich"}, {"detector": "counting"}],
    ids=str,
)
@pytest.mark.parametrize("method", ["fbp", "spde"])
@pytest.mark.filterwarnings("ignore:The object goes on past the cone's edge")  # the end slices are in the means too
def test_every_variant_measures_water(variant, method):
    scanner = scanners.dual_energy_ct(views=60, columns=96, **variant)
    result = twin.reconstructor(method).reconstruct(scanner.acquire(disc(100), EXACT))
    water = twin.Material("water")
    assert mean_within(result.maps.attenuation, 70) == pytest.approx(WATER_60, 0.01)
    assert mean_within(result.attenuation(100), 70) == pytest.approx(water.attenuation(100), 0.01)
    assert mean_within(result.maps.electron_density, 70) == pytest.approx(water.electron_density, 0.01)
    assert mean_within(result.maps.effective_atomic_number, 70) == pytest.approx(7.45, abs=0.3)


def test_the_decomposition_allows_for_a_bow_tie_and_air():
    bow_tie = twin.BowTie(material="Al", angles_deg=(0, 4, 9), thickness=(0, 5, 25))
    scanner = scanners.dual_energy_ct("fan", views=60, columns=192).with_changes(
        {"sources.bow_tie": bow_tie, "world": "air"}
    )
    maps, truth = twin.FBP().reconstruct(scanner.acquire(disc(100), EXACT)).maps, disc(100).truth(scanner.grid)
    for center in (0, 0), (70, 0):
        assert mean_within(maps.compton, 20, center) == pytest.approx(mean_within(truth.compton, 20), 0.01)
        assert mean_within(maps.photoelectric, 20, center) == pytest.approx(mean_within(truth.photoelectric, 20), 0.06)


def test_spde_doubles_the_snr_in_a_bag():
    bag = phantoms.luggage(seed=21)
    scan = scanners.dual_energy_ct(views=240, columns=384).acquire(bag, seed=0)
    fbp, spde = twin.FBP().reconstruct(scan), twin.SPDE().reconstruct(scan)
    for label in "water", "doped water":
        region = interior(bag, spde.grid, label)
        for name in "compton", "photoelectric":
            assert signal_to_noise(spde.maps[name], region) > 2 * signal_to_noise(fbp.maps[name], region)
        truth = bag.truth(spde.grid).compton.values[region].mean()
        assert spde.maps.compton.values[region].mean() == pytest.approx(truth, 0.03)
    assert min(spde.maps.compton.min(), spde.maps.photoelectric.min()) >= 0
    assert np.isfinite(spde.maps.to_array()).all()


def test_switching_between_views_warns_that_spectra_mix():
    scanner = scanners.dual_energy_ct(views=40, columns=48)
    switched = scanner.with_changes({"motion": twin.Together([scanner.motion, twin.SwitchedSources()])})
    with pytest.warns(twin.TwinWarning, match="each ray needs two spectra"):
        twin.CGLS().reconstruct(switched.acquire(disc(100), EXACT))
