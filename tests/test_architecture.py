"""Rules of the layout that import-linter cannot state."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def nodes(word, *packages):
    """Of the files that hold a word."""
    for file in sorted(file for package in packages for file in (ROOT / package).rglob("*.py")):
        if word in (text := file.read_text("utf-8")):
            yield from ((file.relative_to(ROOT).as_posix(), node) for node in ast.walk(ast.parse(text)))


def test_a_detectors_response_is_asked_only_by_its_chain():
    asking = {
        file
        for file, node in nodes(".response", "twin", "scanners")
        if isinstance(node, ast.Attribute)
        and getattr(node.value, "attr", "") == "response"
        and re.search(r"(detector|each|[)\]])\.response$", ast.unparse(node.value))
    }
    assert [file for file in asking if not file.startswith("twin/hardware/detectors/")] == []


def test_nothing_probes_a_response_or_a_model():
    probes = [
        (file, text)
        for file, node in nodes("attr(", "twin", "scanners")
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "").endswith("attr")
        and re.match(r"(has|get)attr\([^,]*(response|model|chain),", text := ast.unparse(node))
    ]
    assert probes == []


@pytest.mark.parametrize(
    ("program", "spared"),
    [
        ("twin.Material('water').attenuation(60)", "numba xarray scipy pandas h5py matplotlib"),
        ("twin.Scanner", "matplotlib optuna distributed skimage napari"),
    ],
)
def test_a_name_loads_only_what_it_needs(program, spared):
    listing = f"import sys, twin; {program}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, check=True, cwd=ROOT)
    assert set(loaded.stdout.split()) & set(spared.split()) == set()


def test_a_type_that_nothing_has_loaded_is_still_found():
    program = "import twin; print(type(twin.response('czt')).__name__, twin.physics.liquids.synthetic.__name__)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True, cwd=ROOT)
    assert done.stdout.split() == ["BinnedCounter", "synthetic"]
