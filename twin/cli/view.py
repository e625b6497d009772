"""`twin view`. It imports nothing slow until it runs, so that `--help` answers at once."""

from pathlib import Path
from typing import Annotated, Any

import typer

import twin
from twin.base.errors import SettingError


def view(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Results, scans, scanners, phantoms or a study's folder; or names from `twin list`."
        ),
    ],
    png: Annotated[Path | None, typer.Option(help="Draw slices and profiles to this file, with no window.")] = None,
    reading: Annotated[
        list[str] | None, typer.Option("--read", metavar="NAME=VALUE", help="What a user's file leaves open.")
    ] = None,
) -> None:
    """Open results, scans, scanners and studies in napari, or draw them to a picture."""
    things: list[Any] = list(files)
    if reading:
        from twin.loading.recipes import assignments, name_of

        things = [{name_of(each): twin.load(each, **assignments(reading))} for each in files]
    if png is None:
        twin.view(*things)
        return
    from twin.design.studies.exhibits import opened
    from twin.formats.atomic import check_writable
    from twin.plots.overview import save_overview

    if png.suffix.casefold() not in (".png", ".pdf", ".svg", ".jpg"):
        raise SettingError(f"--png {png} must name the picture to write, as in `twin view FILE --png picture.png`.")
    check_writable(png)
    exhibits, studies = opened(things)
    save_overview(exhibits, png, studies)
    print(f"Wrote {png}")
