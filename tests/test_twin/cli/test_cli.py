import json
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from rigs import ct, disc

import twin
from twin.cli import main

SMALL = ["--set", "views=60", "--set", "columns=96"]


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["twin", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed.err if status else json.loads(printed.out) if "--json" in words else printed.out

    return call


def test_help_loads_nothing_heavy():
    script = "import sys\nfrom twin.cli import main\ntry: main()\nfinally: print(sorted(sys.modules))"
    printed = subprocess.run([sys.executable, "-c", script, "--help"], capture_output=True, text=True).stdout
    assert "reconstruct" in printed
    assert not [name for name in ("numba", "spekpy", "napari", "numpy") if f"'{name}'" in printed]


def test_list(cli):
    assert {"fbp", "spde"} <= cli("list", "--json")["reconstructors"].keys()
    assert "dual_energy_ct" in cli("list")


def test_describe(cli, tmp_path):
    assert "sources.low.spectrum.kvp" in cli("describe", "dual_energy_ct", "--phantom", "luggage")
    assert (tmp_path / "dual_energy_ct.png").stat().st_size > 10_000
    cli(
        "describe",
        "dual_energy_ct",
        "--set",
        "geometry=fan",
        "--set",
        "sources.low.spectrum.kvp=80",
        "--out",
        "mine.toml",
    )
    described = cli("describe", "mine.toml", "--json")["scanner"]
    assert (described["sources"][0]["spectrum"]["kvp"], described["detectors"][0]["layout"]["type"]) == (80, "Arc")


def test_run_equals_acquire_then_reconstruct(cli):
    method = "--method", "cgls", "--option", "iterations=8", "--json"
    ran = cli("run", "dual_energy_ct", "water_cylinder", *SMALL, "--set", "phantom.diameter=150", "--seed", 3, *method)
    cli(
        "acquire",
        "dual_energy_ct",
        "water_cylinder",
        *SMALL,
        "--set",
        "phantom.diameter=150",
        "--seed",
        3,
        "--out",
        "scan.h5",
    )
    assert cli("reconstruct", "scan.h5", *method)["scores"] == ran["scores"]
    assert ran["scores"].keys() == {"mse", "nmse", "ssim"}
    assert ran["scores"]["nmse"] < 0.02
    assert twin.load(ran["file"]).phantom.shapes[0].radius == 75


def test_files_as_scanner_and_phantom(cli):
    ct().save("scanner.toml")
    disc().save("phantom.toml")
    assert cli("run", "scanner.toml", "phantom.toml", "--set", "engine.noise=false", "--json")["scores"]["nmse"] < 0.005


def test_demo(cli, tmp_path):
    scores = cli("demo", "--out", "here", "--set", "views=120", "--set", "columns=256", "--no-study", "--json")[
        "scores"
    ]
    assert scores["SPDE"]["water_snr_compton"] > scores["FBP"]["water_snr_compton"]
    assert {"demo.png", "spde.twin.h5"} <= {path.name for path in (tmp_path / "here").iterdir()}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "dual_enrgy_ct", "luggage"], "Did you mean 'dual_energy_ct'"),
        (["run", "dual_energy_ct", "lugage"], "Did you mean 'luggage'"),
        (["run", "dual_energy_ct", "luggage", "--method", "spd"], "Did you mean 'spde'"),
        (["run", "dual_energy_ct", "luggage", "--set", "geometri=fan"], "Did you mean 'geometry'"),
        (["run", "dual_energy_ct", "luggage", "--set", "views"], "NAME=VALUE"),
        (["run", "dual_energy_ct", "luggage", "--option", "smothing=1"], "Did you mean 'smoothing'"),
        (["run", "dual_energy_ct", "luggage", "--out", "/dev/null/x.h5"], "Cannot write"),
        (["reconstruct", "absent.h5"], "There is no file"),
    ],
)
def test_mistakes(cli, words, message):
    assert message in cli(*words, status=2)


def test_compare(cli, tmp_path):
    ct(views=12, columns=24, scale=1.2).save(tmp_path / "mine.toml")
    words = ["compare", "dual_energy_ct", "mine.toml", "--phantom", "water_cylinder", "--workers", "0"]
    words += ["--set", "dual_energy_ct.views=12", "--set", "dual_energy_ct.columns=24"]
    found = cli(*words, "--alternative", "shapes.material=pmma", "--figure", "d_prime,dose", "--json")
    assert [row["design"] for row in found["rows"]] == ["dual_energy_ct", "mine"]
    assert [row["dose"] for row in found["rows"]] == pytest.approx([found["budget"]] * 2)
    assert "nmse" in cli(*words, "--method", "cgls", "--option", "iterations=3", "--equal", "none")
    assert isinstance(twin.load(tmp_path / "twin-compare" / "best.toml"), twin.Scanner)
    assert "no tube" in cli(*words, "--equal", "tube-load", status=2)


def test_sweep(cli, tmp_path):
    ct(views=12, columns=24).save(tmp_path / "designs" / "mine.toml")
    (tmp_path / "designs" / "energy.toml").write_text(
        'scanner = "mine.toml"\nphantom = "water_cylinder"\nalternative.diameter = 200.01\n'
        "[vary]\nsources.spectrum.energy = {low = 20, high = 80, steps = 3}\n"
    )
    first, second = (cli("sweep", "designs/energy.toml", "--workers", "0", "--json") for _ in range(2))
    assert (first["computed"], second["computed"]) == (3, 0)
    assert first["rows"] == second["rows"]
    assert (tmp_path / "energy-study" / "report.html").exists()


def test_words_make_a_list_and_no_input_is_written_over(cli):
    np.save("labels.npy", np.eye(8, dtype="u1"))
    changes = ["--set", "phantom.materials=vacuum,water", "--set", "phantom.spacing=9"]
    cli("acquire", "dual_energy_ct", "labels.npy", *SMALL, *changes, "--out", "scan.h5")
    assert [each.name for each in twin.load("scan.h5").phantom.materials] == ["vacuum", "water"]
    assert "would replace" in cli("run", "dual_energy_ct", "scan.h5", "--out", "scan.h5", status=2)


def test_starting_files_run_as_they_are(cli):
    for kind in "scanner", "phantom", "study":
        assert f"Wrote {kind}.toml" in cli("new", kind)
    assert cli("run", "scanner.toml", "phantom.toml", "--json")["scores"]["nmse"] < 0.1
    rows = cli("sweep", "study.toml", "--workers", "0", "--json")["rows"]
    assert [(row["sources.high.spectrum.kvp"], row["failure"], row["notes"]) for row in rows] == [
        (kvp, "", "") for kvp in (100, 130, 160)
    ]
    twin.Study.read("study.toml").save("again.toml")
    assert cli("sweep", "again.toml", "--out", "study-study", "--workers", "0", "--json")["computed"] == 0


def test_new_replaces_nothing(cli, tmp_path):
    (tmp_path / "scanner.toml").write_text("mine")
    assert "exists, and was left as it is" in cli("new", "scanner", status=2)
    assert (tmp_path / "scanner.toml").read_text() == "mine"
    assert "must end in .toml" in cli("new", "scanner", "--out", "mine.txt", status=2)
    assert "Cannot write" in cli("new", "study", "--out", "scanner.toml/study.toml", status=2)
    cli("new", "Phantom", "--out", "designs/first.toml")
    assert twin.load("designs/first.toml").name == "my phantom"


def test_the_version_and_that_of_each_file(cli, tmp_path):
    project = tomllib.loads((Path(twin.__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    assert cli("--version") == f"scanner-twin {project['version']}\n" == f"scanner-twin {twin.__version__}\n"
    scanner = ct(views=8, columns=16)
    result = twin.FBP().reconstruct(scanner.acquire(twin.Phantom([twin.Sphere(material="water", radius=20)]), seed=0))
    for item, name in (scanner, "a.toml"), (scanner, "b.h5"), (result, "c.h5"), (result, "d.tif"), (result, "e.dcm"):
        item.save(name)
        assert cli("version", name, "--json")["written_by"] == {name: twin.__version__}
    with h5py.File("c.h5", "r+") as file:
        file.attrs.update(written_by="9.1", format_version=99)
    assert "c.h5 was written by scanner-twin 9.1" in cli("version", "c.h5")
    (tmp_path / "typed.toml").write_text("name = 'mine'")
    assert "records no version" in cli("version", "typed.toml")
    assert "no file" in cli("version", "missing.h5", status=2)
