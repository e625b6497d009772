"""`twin new`: starting files to edit."""

import shlex
from enum import StrEnum
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from twin.base.errors import FileError


class Kind(StrEnum):
    scanner = "scanner"
    phantom = "phantom"
    study = "study"


_NEXT = {
    "scanner": "run {} water_cylinder",
    "phantom": "run dual_energy_ct {} --set views=180 --set columns=256",
    "study": "sweep {}",
}


def new(
    kind: Annotated[Kind, typer.Argument(case_sensitive=False, help="What the file describes.")],
    out: Annotated[Path | None, typer.Option(help="The file; by default scanner.toml, and so on.")] = None,
) -> None:
    """Write a short file to start from, which runs as it is. No file is ever replaced."""
    path = (out or Path()).expanduser()
    try:
        path = path / f"{kind}.toml" if path.is_dir() else path
        if path.suffix.casefold() != ".toml":
            raise FileError(f"The name {str(path)!r} must end in .toml, by which other commands know the format.")
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        with path.open("x", encoding="utf-8") as file:
            file.write((files("twin.cli") / "templates" / f"{kind}.toml").read_text("utf-8"))
    except FileExistsError:
        raise FileError(f"{str(path)!r} exists, and was left as it is. Choose another name with --out.") from None
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot write {str(path)!r}: {error.strerror}.") from error
    print(f"Wrote {path}. Edit it, or try it as it is:\n  twin {_NEXT[kind].format(shlex.quote(path.as_posix()))}")
