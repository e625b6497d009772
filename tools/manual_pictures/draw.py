"""Draws the pictures that are named, or all. A study's picture comes from a full-size run of its example."""

import argparse
import contextlib
import subprocess
import sys
from pathlib import Path

import conventions
import gallery

ROOT = Path(__file__).resolve().parents[2]
PICTURES = conventions.PICTURES | gallery.PICTURES


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/pictures", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PICTURES)}")
    parser.add_argument("--stored", action="store_true", help="draw the results that are there, and run no study")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PICTURES):
        parser.error(f"unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(PICTURES)}.")
    (runs := ROOT / "results" / "gallery").mkdir(parents=True, exist_ok=True)
    for name in options.names or PICTURES:
        with contextlib.chdir(runs):
            if name in gallery.STUDIES and not options.stored:
                subprocess.run([sys.executable, *gallery.STUDIES[name]], check=True)
            figure = PICTURES[name]()
        figure.savefig(ROOT / "docs" / "pictures" / f"{name}.png", dpi=110)
        print(f"Wrote docs/pictures/{name}.png", flush=True)


if __name__ == "__main__":
    main()
