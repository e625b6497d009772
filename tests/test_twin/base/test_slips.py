"""A slip gets its remedy."""

import importlib
import inspect
import re

import pytest

import phantoms
import scanners
import twin
from twin.base.promises import public_members
from twin.loading import recipes

CT, WATER = scanners.dual_energy_ct(views=8, columns=16), phantoms.water_cylinder()


@pytest.fixture(scope="module")
def things():
    scan = CT.acquire(WATER, seed=0)
    return {"Scanner": CT, "Phantom": WATER, "Measurement": scan, "Reconstruction": twin.FBP().reconstruct(scan)}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("sources.kvp", "sources.spectrum.kvp"),
        ("kvp", "sources.spectrum.kvp"),
        ("sources.low.kVp", "sources.low.spectrum.kvp"),
        ("sources.kvpp", "sources.spectrum.kvp"),
        ("detectors.kvp", "sources.spectrum.kvp"),
        ("sources.spectrum.mas", "sources.mas"),
        ("sources.filters.Cu", "sources.spectrum.filters.Cu"),
        ("detectors.thickness", "detectors.response.sensor.thickness"),
        ("detectors.offset.1", "detectors.layout.offset.1"),
    ],
)
def test_a_misplaced_setting_is_found(typed, meant):
    assert CT.with_changes({meant: 50}) != CT
    for attempt in (
        lambda: CT.with_changes({"name": "other", typed: 50}),
        lambda: recipes.set_up("dual_energy_ct", "water_cylinder", "analytic", recipes.assignments([f"{typed}=50"])),
        lambda: twin.Study(CT, WATER, set={typed: 50}).run(),
    ):
        with pytest.raises(twin.SettingError, match=re.escape(f"Did you mean {meant!r}?")):
            attempt()


def test_so_it_is_wherever_a_path_is_taken(things):
    for attempt in (
        lambda: twin.Study(CT, WATER, vary={"sources.kvp": [80, 90]}).run(),
        lambda: twin.Study(CT, WATER, tolerances={"sources.kvp": 1.0}).run(),
        lambda: twin.calibrate(things["Measurement"], WATER, ["sources.kvp"]),
    ):
        with pytest.raises(twin.SettingError, match=r"Did you mean 'sources\.spectrum\.kvp'"):
            attempt()
    with pytest.raises(twin.SettingError, match="'kvp' is a setting of its spectrum"):
        twin.Source(kvp=120)


def public_calls():
    for package in "twin", "twin.kit", "scanners.bragg", "scanners.limited_view", "scanners.translational":
        for name in (module := importlib.import_module(package)).__all__:
            if inspect.isfunction(item := getattr(module, name)):
                yield item
            elif inspect.isclass(item):
                members = (getattr(item, each, None) for each in {"__init__", *public_members(item)})
                members = (getattr(each, "__func__", each) for each in members)
                yield from (
                    each for each in members if inspect.isfunction(each) and not re.match("_[a-z]", each.__name__)
                )


def test_every_public_call_refuses_one_kind_for_another(things):
    tried = 0
    for function in set(public_calls()):
        for key, parameter in inspect.signature(function).parameters.items():
            words = set(re.findall(r"\w+", re.sub("(Any)?Rig", "Scanner", str(parameter.annotation))))
            if words & things.keys() and not words & {"Callable", "Mapping"} and type(parameter.annotation) is not str:
                for kind in things.keys() - words:
                    with pytest.raises(twin.TwinError, match=f"expected a .* as {key!r}, not a {kind}"):
                        function(**{key: things[kind]})
                    tried += 1
    assert tried > 150


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda scan, result: twin.score(scan), "not a Measurement .* Reconstruct it first"),
        (lambda scan, result: twin.ImageQuality([result, scan]), "Reconstruct it first"),
        (lambda scan, result: twin.WithNoise().reconstruct(result), "Give the scan that it was made from"),
        (lambda scan, result: twin.Prediction(WATER, CT), "Swap the arguments 'scanner' and 'phantom'"),
        (lambda scan, result: twin.Study(WATER, CT), "Swap them"),
        (lambda scan, result: twin.Study([CT, scan], WATER), r"Give its \.scanner"),
        (lambda scan, result: WATER.truth(result), r"Give its \.grid"),
        (lambda scan, result: CT.acquire(phantoms.luggage), r"Call it: luggage\(\)"),
        (lambda scan, result: CT.acquire(WATER, twin.Analytic), r"Call it: Analytic\(\)"),
        (lambda scan, result: twin.FBP().reconstruct("scan.twin.h5"), "Open a file with twin.load"),
        (lambda scan, result: twin.MonteCarlo.merge(scan), "Put it in a list"),
        (lambda scan, result: twin.Phantom(CT), "expected a list, not a Scanner"),
        (lambda scan, result: CT.save(scan), "expected a file's path"),
    ],
)
def test_the_remedy_for_a_wrong_kind(things, call, words):
    with pytest.raises(twin.TwinError, match=words):
        call(things["Measurement"], things["Reconstruction"])


def test_other_forms_of_the_right_kind_still_pass(things):
    table = {"shapes": [{"type": "Sphere", "material": "water", "radius": 5}]}
    assert twin.Prediction(CT, table).phantom == twin.Phantom([twin.Sphere(material="water", radius=5)])
    assert len(twin.ImageQuality(things["Reconstruction"] for _ in range(2)).results) == 2


@pytest.mark.parametrize(
    ("right", "slip", "words"),
    [
        ("kvp = 95.0", 'kvp = "95"', "TubeSpectrum.kvp: .* drop the quotes, and write 95"),
        ("kvp = 95.0", 'kvp = "95 kV"', "Write the number alone.* Its unit is kV"),
        ("kvp = 95.0", 'kvp = "95,5"', "decimal point"),
        ("views = 8", 'views = "8"', "drop the quotes"),
        ("Al = 4.0", 'Al = "4e0"', "drop the quotes"),
        ("-675.0,", '"-675.0",', "drop the quotes"),
        ("shades = true", 'shades = "true"', "drop the quotes"),
        ("views = 8", 'angles_deg = [0, "90"]', "drop the quotes, and write 90"),
        ("format_version = 2", 'format_version = "2"', "drop the quotes"),
    ],
)
def test_quoted_values_in_toml(tmp_path, right, slip, words):
    CT.save(file := tmp_path / "ct.toml")
    file.write_text(file.read_text("utf-8").replace(right, slip), "utf-8")
    with pytest.raises(twin.TwinError, match=words):
        twin.load(file)


@pytest.mark.parametrize(
    "line",
    [
        'budget = "1e-3"',
        'set = { views = "8" }',
        'set = { rows = "1" }',
        'vary = { "sources.mas" = ["1", "2"] }',
        'vary = { "sources.mas" = "[1, 2]" }',
        'vary = { "sources.mas" = { low = "1", high = 2, steps = 2 } }',
        'tolerances = { "sources.mas" = "0.1" }',
    ],
)
def test_quoted_numbers_in_a_study(tmp_path, line):
    (file := tmp_path / "study.toml").write_text(f'scanners = "dual_energy_ct"\nphantom = "water_cylinder"\n{line}')
    with pytest.raises(twin.SettingError, match="drop the quotes"):
        twin.Study.read(file).run()
