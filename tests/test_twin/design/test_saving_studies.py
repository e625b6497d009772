import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import phantoms
import scanners
import twin
from twin.design.studies.keys import digest

CT, WATER = scanners.dual_energy_ct(views=8, columns=16), phantoms.water_cylinder()
DENSER = {"phantom": phantoms.luggage, "shapes.water.material.density": 1.1}
STUDIES = {
    "objects": lambda: twin.Study([CT, CT], [WATER], alternative=[phantoms.coaxial()], method=twin.TV(), equal=None),
    "presets": lambda: twin.Study(
        {"a b": scanners.dual_energy_ct},
        phantoms.powder_jar,
        alternative={"powder": twin.Material("calcite")},
        set={"columns": 16, "rows": None, "options": {"iterations": 3}, "sources.anode_side": None},
        vary={"views": range(4, 6), "sources.mas": np.array([1.0, 2]), "a b.sources.focal_spot": [(1, 2), 0.5]},
        engine=twin.Analytic(samples=4),
        name='Zoë\'s "best"\n1.toml',
    ),
    "search": lambda: twin.Study(
        CT,
        WATER,
        goals=["cramer_rao"],
        region="water",
        materials=["water", "Al"],
        limits={"dose": {"most": 1}},
        vary={"sources.mas": {"low": 1, "high": 2}, "detectors.response": [twin.response("csi"), "gos"]},
    ),
    "task": lambda: twin.Study(
        CT,
        task=twin.DetectionTask(absent=phantoms.luggage, present=DENSER, region="water", cases=10),
        tolerances={"as_built.detectors.layout.offset.1": {"within": 1}},
        builds=1,
    ),
}


def points(study):
    """What would be computed, by another way than the one that `==` takes."""
    with twin.kit.collected_warnings():
        choices = (
            [
                (design, {"sources.mas": 1.5, "detectors.response": each})
                for design in study._plan.designs
                for each in study.vary["detectors.response"]
            ]
            if study.goals
            else study._plan.choices()
        )
        made = [(design, study._plan.point(design, values)) for design, values in choices]
    return [(design, digest(point._replace(task=point.task and point.task.bags(0)))) for design, point in made]


@pytest.mark.parametrize("kind", STUDIES)
def test_a_saved_study_reads_back_equal_and_has_the_same_points(kind, tmp_path):
    study = STUDIES[kind]()
    study.save(tmp_path / "saved.toml")
    again = twin.Study.read(tmp_path / "saved.toml")
    assert again == study != again.with_changes({"repeats": 7})
    assert hash(again) == hash(study)
    assert points(again) == points(study)
    with pytest.raises(twin.FileError, match="describes a study"):
        twin.load(tmp_path / "saved.toml")


@pytest.mark.parametrize("file", ["twin/cli/demo.toml", "docs/examples/five_scanners.toml", "tests/format1/study.toml"])
def test_a_study_that_was_read_can_be_saved(file, tmp_path):
    study = twin.Study.read(Path(twin.__file__).parents[1] / file)
    study.save(tmp_path / "saved.toml")
    assert twin.Study.read(tmp_path / "saved.toml") == study


def test_the_files_that_it_names_move_with_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CT.save("work/ct.toml")
    WATER.save("work/water.toml")
    Path("work/tube.csv").write_text("keV,counts\n40,1\n50,2\n60,1\n")
    changes = {"sources.spectrum": Path("work/tube.csv"), "sources.mas": None, "sources.photons": 1e9}
    study = twin.Study("work/ct.toml", Path("work/water.toml"), set=changes)
    study.save("work/studies/first.toml")
    assert twin.Study.read("work/studies/first.toml") == study
    expected = points(study)
    shutil.move("work", "moved")
    assert points(twin.Study.read("moved/studies/first.toml")) == expected


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"figures": [points]}, "figures is the function points"),
        ({"phantom": partial(phantoms.luggage, 3)}, "phantom is .*partial"),
        ({"task": twin.DetectionTask(absent="luggage", present=lambda seed: WATER)}, "task.present is the function"),
        ({"vary": {"method": [None, "fbp"]}}, "no None for vary.method"),
    ],
)
def test_what_cannot_be_saved_is_named_and_nothing_is_written(settings, words, tmp_path):
    with pytest.raises(twin.FileError, match=words):
        twin.Study(CT, **{"phantom": WATER} | settings).save(tmp_path / "study.toml")
    assert list(tmp_path.iterdir()) == []


def test_a_study_is_only_saved_as_toml(tmp_path):
    with pytest.raises(twin.FileError, match=r"must end in \.toml"):
        twin.Study(CT, WATER).save(tmp_path / "study.h5")
