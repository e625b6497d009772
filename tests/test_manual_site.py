"""The manual's site refuses broken links, and its reference is whole. `.ci/run` builds the real one."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("sphinx", reason="the extra `manual` is not installed")
SITE = Path(__file__).resolve().parents[1] / "tools" / "manual_site"


@pytest.fixture
def site_module(monkeypatch):
    monkeypatch.syspath_prepend(SITE)
    return importlib.import_module


def test_each_fault_of_a_link_or_of_the_navigation_fails_the_build(tmp_path):
    pages = {
        "index": "# Index\n\n## Start\n\n| Page |\n|---|\n| [One](one.md) |\n| [Checks](validation/index.md) |\n",
        "one": "# One\n\n## Here\n\n[a](lost.md) [b](validation/new.md#gone) [c](#absent) ![d](none.png) [e](#here)\n",
        "stray": "# Stray\n",
        "validation/index": "# Checks\n",
        "validation/new": "# New\n\n[f](../one.md#here)\n",
    }
    (tmp_path / "docs" / "validation").mkdir(parents=True)
    for name, text in pages.items():
        (tmp_path / "docs" / f"{name}.md").write_text(text)
    program = "import build, sys; sys.exit(build.build(*sys.argv[1:]))"
    command = [sys.executable, "-c", program, tmp_path / "docs", tmp_path / "site"]
    done = subprocess.run(command, cwd=SITE, capture_output=True, text=True)
    faults = [line.removeprefix(str(tmp_path)) for line in done.stderr.splitlines() if "WARNING" in line]
    assert done.returncode
    assert len(faults) == 5
    assert all(any(word in fault for fault in faults) for word in ("lost", "gone", "absent", "none.png", "stray"))
    page = (tmp_path / "site" / "index.html").read_text(encoding="utf-8")
    assert 'href="validation/new.html"' in page
    assert not re.search(r'<(script|link|img)[^>]+(src|href)="(https?:)?//', page)


def test_the_reference_has_every_promised_name_and_member(site_module):
    listed, package, owner = set(), "", ""
    for page in site_module("reference").PAGES.values():
        for fence, kind, name in re.findall(r"^(```|:+)\{py:(\w+)\} ([\w.]+)", page(), re.M):
            if kind == "currentmodule":
                package = name
            elif len(fence) == 5:
                listed.add(owner := f"{package}.{name}")
            else:
                listed.add(f"{owner}.{name.rpartition('.')[2]}")
    promised = Path(__file__).with_name("public_surface.txt").read_text(encoding="utf-8").splitlines()
    names = {line for line in promised if re.fullmatch(r"(twin|scanners|phantoms)\.[\w.]+", line)}
    assert len(names) > 300
    assert names - listed == set()


def test_a_docstring_shows_as_it_was_written(site_module):
    from markdown_it import MarkdownIt

    text = "Gives |F|² * a_b * <c> of `x_y`.\n\nsize: in mm.\n\nExamples:\n    >>> 1 + 1\n    2"
    text += "\n\nSettings:\n    gap (number, in mm; required):\n        Between |a| and b."
    shown = MarkdownIt().enable("table").render(site_module("docstrings").markdown(text))
    assert "<p>Gives |F|² * a_b * &lt;c&gt; of <code>x_y</code>.</p>" in shown
    assert "<li><code>size</code>: in mm.</li>" in shown
    assert "<td><code>gap</code></td>\n<td>Between |a| and b.</td>\n<td>number, in mm; required</td>" in shown
    assert '<code class="language-pycon">&gt;&gt;&gt; 1 + 1\n2\n</code>' in shown
