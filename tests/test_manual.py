"""The examples in the manual work as written, and the wheel is whole."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import twin

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TWIN_WORKERS", "0")  # starting them would take most of the time; `test_clusters` does
    names = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(block, names)


def test_the_toml_example(tmp_path):
    (tmp_path / "mine.toml").write_text(blocks(ROOT / "docs" / "formats.md", "toml")[0])
    assert twin.load(tmp_path / "mine.toml").default_grid.shape[0] > 200


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.(?:md|png|py|toml|ipynb))", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_wheel_holds_every_module(tmp_path):
    copy = tmp_path / "source"
    listed = subprocess.run(["git", "ls-files"], cwd=ROOT, capture_output=True, text=True).stdout.split()
    if not listed:
        pytest.skip("this is not a git checkout")
    for name in filter(lambda name: (ROOT / name).exists(), listed):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        (copy / name).write_bytes((ROOT / name).read_bytes())
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", copy], check=True, capture_output=True)
    packed = set(zipfile.ZipFile(next((copy / "dist").glob("*.whl"))).namelist())
    modules = {
        name for name in listed if re.fullmatch(r"(twin|scanners|phantoms)/.*\.py", name) and (ROOT / name).exists()
    }
    assert modules == {name for name in packed if name.endswith(".py")}
    assert {"twin/py.typed", "scanners/py.typed", "phantoms/py.typed", "twin/__init__.pyi"} <= packed
    assert {f"twin/cli/templates/{kind}.toml" for kind in ("scanner", "phantom", "study")} <= packed
