"""`twin version`."""

from pathlib import Path

from twin.base.version import DISTRIBUTION, __version__
from twin.cli.output import Outcome
from twin.formats.authorship import written_by


def versions(files: list[Path]) -> Outcome:
    found = {str(file): written_by(file.expanduser()) for file in files}
    lines = [
        f"{name} was written by {DISTRIBUTION} {each}" if each else f"{name} records no version of {DISTRIBUTION}"
        for name, each in found.items()
    ]
    return Outcome({"version": __version__, "written_by": found}, [], [f"This is {DISTRIBUTION} {__version__}", *lines])
