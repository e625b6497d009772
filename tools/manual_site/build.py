"""Runs Sphinx on docs/. Any warning fails the build."""

import argparse
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def build(pages: Path, site: Path) -> int:
    """Zero if all is well. Nothing is kept from an earlier build, since the reference depends on all the code."""
    with tempfile.TemporaryDirectory() as parsed:
        options = ["--fail-on-warning", "--quiet", "--conf-dir", str(HERE), "--doctree-dir", parsed]
        return build_main([*options, str(pages), str(site)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="tools/manual", description="Build the manual as a site.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "build" / "manual", help="default: build/manual")
    folder = parser.parse_args().folder
    if build(ROOT / "docs", folder):
        sys.exit("The manual has the faults above.")
    print(f"Open {folder / 'index.html'}")
