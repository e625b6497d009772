import numpy as np
import pytest
from rigs import EXACT
from spectral_rigs import AGENTS, REAL_BINS, spectral_ct, vials

import twin


@pytest.mark.parametrize(
    ("names", "response", "method"), [(AGENTS, REAL_BINS, twin.FBP(window="hann")), (AGENTS[:2], "sandwich", "cgls")]
)
def test_it_is_the_spread_of_repeated_scans(names, response, method):
    scanner, phantom, predicting = spectral_ct(names, response, mas=0.05), vials("I"), twin.WithNoise(method)
    maps = [predicting.method.reconstruct(scanner.acquire(phantom, seed=seed)).maps for seed in range(10)]
    predicted = predicting.reconstruct(scanner.acquire(phantom, seed=0)).maps
    for name in *names, "attenuation":
        spread = np.sqrt(np.var([each[name][10:30, 10:30] for each in maps], axis=0, ddof=1).mean())
        assert float(predicted[f"{name}_noise"][10:30, 10:30].mean()) == pytest.approx(spread, 0.1)
        assert predicted[name].equals(maps[0][name])


def test_it_follows_a_callback_and_is_saved(tmp_path):
    scan = spectral_ct(views=16).acquire(vials("I"), EXACT)
    stopped = twin.reconstructor("with_noise", method="cgls", draws=2).reconstruct(
        scan, callback=lambda step: step.number == 3
    )
    assert stopped.maps.equals(twin.WithNoise(twin.CGLS(iterations=3), draws=2).reconstruct(scan).maps)
    stopped.save(tmp_path / "noise.twin.h5")
    assert twin.load(tmp_path / "noise.twin.h5").maps["I_noise"].attrs["units"] == "g/cm³"
    with pytest.raises(twin.DataError, match="has no score"):
        twin.score(stopped, name="I_noise")


def test_it_needs_true_counts():
    scan = spectral_ct(views=8).acquire(vials(), EXACT)
    with pytest.raises(twin.DataError, match="true counts"):
        twin.WithNoise().reconstruct(twin.Measurement.from_line_integrals(scan.scanner, scan.line_integrals().values))


@pytest.mark.parametrize("method", [twin.FBP(correct_stripes=True), twin.CGLS()], ids=["fbp", "cgls"])
def test_maps_of_materials_come_with_their_noise(method):
    scanner, phantom = spectral_ct(mas=0.05), vials("I")
    plain = method.with_changes({"predict_noise": False})
    maps = [plain.reconstruct(scanner.acquire(phantom, seed=seed)).maps for seed in range(8)]
    predicted = method.reconstruct(scanner.acquire(phantom, seed=0)).maps
    assert set(predicted) - set(maps[0]) == {f"{name}_noise" for name in AGENTS}
    for name in AGENTS:
        variance = np.var([each[name][10:30, 10:30] for each in maps], axis=0, ddof=1).mean()
        assert float((predicted[f"{name}_noise"][10:30, 10:30] ** 2).mean()) == pytest.approx(variance, 0.2)
        assert predicted[name].equals(maps[0][name])


def test_a_scan_of_unknown_gain_gets_maps_without_noise():
    scan = spectral_ct(views=8).acquire(vials(), EXACT)
    maps = twin.FBP().reconstruct(twin.Measurement.from_line_integrals(scan.scanner, scan.line_integrals().values)).maps
    assert "I" in maps and "I_noise" not in maps


def test_the_wrapped_methods_hardening_correction_sets_the_hounsfield_scale():
    scan = spectral_ct(None, "gos").acquire(vials(), EXACT)
    result = twin.WithNoise(twin.FBP(correct_hardening=True), draws=2).reconstruct(scan)
    assert result.hounsfield().equals(result.maps["hounsfield"])
