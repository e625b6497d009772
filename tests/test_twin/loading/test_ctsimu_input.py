"""What a scenario's reader refuses, what it warns of, and the command line."""

import sys

import pytest
from scenarios import layer, read, turn, value, vector, written

import twin
from twin.cli import main


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"file.file_type": "CTSimU Metadata"}, "no CTSimU scenario"),
        ({"file.file_format_version.major": 0}, "only versions 1.x"),
        ({"acquisition.number_of_projections": 10**6}, "100,000 frames"),
        ({"detector.rows": 10**6, "detector.columns": 10**6}, "pixels in all"),
        ({"detector.rows": 2.5}, "detector.rows must be a whole number"),
        ({"detector.columns": value(32, "px", [0, 3])}, "detector.columns drifts"),
        ({"detector.pixel_pitch.u": value("0,2", "mm")}, "pixel_pitch.u must be a finite number"),
        ({"detector.pixel_pitch.u": float("nan")}, "pixel_pitch.u must be a finite number"),
        ({"detector.pixel_pitch.v": None}, "pixel_pitch.v is missing"),
        ({"detector.pixel_pitch": 0.2}, "pixel_pitch must be a group"),
        ({"detector.type": "real"}, "needs a scintillator"),
        ({"source.voltage": value(60, "mV")}, "has the unit 'mV'"),
        ({"source.current": value(1, "mA", [0, -2])}, "is -1 in frame 3"),
        ({"source.filters": [layer("Cu", 1)]}, "filters.0.material_id is 'Cu', but the materials are"),
        ({"acquisition.stop_angle": 360}, "stop_angle has no unit"),
        ({"acquisition.start_angle": value(400, "deg")}, "beyond stop_angle"),
        ({"geometry.stage.vector_u": vector("xyz", 1, 0, 1)}, "at 45.00°"),
        ({"geometry.stage.vector_w": vector("xyz", 0, 0, 0)}, "length is zero"),
        ({"geometry.stage.deviations": [turn("r", 1)]}, "axis must be one of"),
        ({"geometry.detector.center.x": value(200, "um")}, "more than 85°"),
        ({"samples.0.position.center.x": 1}, "needs the components"),
        ({"samples.0.file": "lost.stl"}, "there is no file"),
        ({"samples.0.file": value("bead.stl", None, ["bead.stl", "lost.stl"])}, "names 'lost.stl'"),
        ({"samples.0.file": "."}, "there is no file"),
        ({"samples.0.file": "scenario.json"}, "is no mesh"),
        ({"materials.0.composition": "water"}, "'water' as a chemical formula"),
        ({"materials.0.density": value(1200, "g/cm^3")}, "kg/m³"),
        ({"source.spot": {"size": vector("uv", 1, 1), "intensity_map": {"file": "cube.stl"}}}, "must give its type"),
    ],
)
def test_a_fault_is_named(tmp_path, changes, cause):
    with pytest.raises(twin.TwinError) as raised:
        read(tmp_path, changes)
    assert cause in str(raised.value)
    assert "scenario.json" in str(raised.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"file":\n{', "line 2"),
        ("[1]", "no CTSimU scenario"),
        ("[" * 10**5, "too deep"),
        ('{"a": 1, "a": 2}', "'a' twice"),
        (" " * (2**24 + 1), "may have 16"),
    ],
    ids=range(5),
)
def test_a_damaged_file_is_named(tmp_path, text, cause):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(twin.TwinError, match=cause):
        twin.Scenario.read(tmp_path / "bad.json")


@pytest.mark.parametrize("text", ["nan\n1\n2", "#DIV/0!\n1\n2", "(3.5)\n1\n2", "1\n2\n3-", "1\n\n2\n3", "0;1\n1;2"])
def test_no_drift_is_lost_silently(tmp_path, text):
    (tmp_path / "drift.csv").write_text(text)
    with pytest.raises(twin.FileError, match=r"drift\.csv"):
        read(tmp_path, {"geometry.stage.center.z": value(0, "mm", {"file": "drift.csv"})})


def test_a_file_as_windows_saves_it_with_a_last_comma(tmp_path):
    path = written(tmp_path, {"file.name": 'Prüfkörper ",]'})
    path.write_text(path.read_text().replace("\n ]\n}", ",\n ],\n}"), "utf-16", newline="\r\n")
    assert twin.load(path).scanner.name == 'Prüfkörper ",]'


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"acquisition.scattering": True}, "acquisition.scattering"),
        ({"acquisition.scan_mode": "continuous"}, "acquisition.scan_mode"),
        ({"source.voltage.drift": [{"value": [0, 1]}]}, "source.voltage.drift"),
        ({"source.spot.sigma.w": 0.1}, "depth w"),
        ({"environment.material_id": "Al"}, "environment.material_id"),
        ({"simulation.other.halo": 2}, "simulation"),
        ({"detector.scintillator": layer("Al", 1), "detector.type": "ideal"}, "detector.scintillator"),
        ({"detector.unsharpness.basic_spatial_resolution": 0.1}, "finer than the pixels"),
    ],
)
def test_what_is_not_modelled_is_named(tmp_path, changes, named):
    with pytest.warns(twin.TwinWarning, match=named):
        read(tmp_path, changes)


def test_what_would_not_matter_is_not_named(tmp_path):
    changes = {
        "acquisition.scan_mode": "continuous",
        "acquisition.stop_angle": 0,
        "detector.gain": 3,
        "simulation": None,
    }
    changes |= {
        "environment.temperature": value(20, "C"),
        "detector.filters.rear": [layer("Al", 2)],
        "source.comment": "a",
    }
    assert read(tmp_path, changes | {"geometry.source.beam_divergence.u": value(1, "deg")}).scanner


def test_images_must_fit_the_memory(tmp_path, monkeypatch):
    scenario = read(tmp_path, {"acquisition.number_of_projections": 10_000})
    monkeypatch.setenv("TWIN_MEMORY_GB", "0.02")
    with pytest.raises(twin.TooLargeError, match="frames="):
        scenario.images()
    for frames in [10_000], [], 3, [0.5]:
        with pytest.raises(twin.SettingError, match="from 0 to 9999"):
            scenario.images(frames=frames)


@pytest.mark.parametrize(("words", "label"), [([], "bead"), (["own.toml"], "own")])
def test_the_command_line_takes_a_scenario(tmp_path, monkeypatch, words, label):
    monkeypatch.chdir(tmp_path)
    twin.Phantom([twin.Sphere(material="water", radius=3, label="own")]).save("own.toml")
    monkeypatch.setattr(sys, "argv", ["twin", "acquire", str(written(tmp_path)), *words, "--out", "scan.h5"])
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == 0
    scan = twin.load("scan.h5")
    assert [shape.label for shape in scan.phantom.shapes] == [label]
    assert scan.scanner == twin.Scenario.read("scenario.json").scanner


def test_any_other_scanner_needs_a_phantom(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["twin", "run", "dual_energy_ct"])
    with pytest.raises(SystemExit):
        main()
    assert "A phantom is missing" in capsys.readouterr().err
