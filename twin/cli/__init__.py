"""The `twin` command. This file declares it, and imports nothing slow, so that `--help` answers at once."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from twin.base.errors import TwinError, TwinWarning
from twin.cli.view import view

app = typer.Typer(
    help="Digital twins of X-ray scanners: describe the hardware, acquire, reconstruct and compare.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

ScannerArgument = Annotated[str, typer.Argument(metavar="SCANNER", help="A name from `twin list`, or a file.")]
PhantomArgument = Annotated[str, typer.Argument(metavar="PHANTOM", help="A name from `twin list`, or a file.")]
Engine = Annotated[str, typer.Option(help="analytic, or mc for Monte Carlo.")]
Method = Annotated[str | None, typer.Option(help="A reconstructor; by default the scanner's own.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change the scanner; start with phantom. or engine. for those."),
]
Options = Annotated[list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="Set up the reconstructor.")]
Seed = Annotated[int, typer.Option(help="Seed of the noise. A phantom's own is --set phantom.seed=N.")]
Out = Annotated[Path | None, typer.Option(help="Where to write the result.")]
Png = Annotated[Path | None, typer.Option(help="Also draw the result to this file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


def _do(command: str, as_json: bool, *arguments: Any) -> None:
    from twin.cli import commands, output

    output.show(getattr(commands, command)(*arguments), as_json)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for results and pictures.")] = Path("twin-demo"),
    seed: Seed = 0,
    changes: Changes = None,
    as_json: Json = False,
) -> None:
    """Scan a bag with dual-energy CT, reconstruct it two ways, and draw the results."""
    _do("demo", as_json, out, seed, changes or [])


@app.command("list")
def list_names(as_json: Json = False) -> None:
    """List the scanners, phantoms and reconstructors that are installed."""
    _do("list_names", as_json)


@app.command()
def describe(
    scanner: ScannerArgument,
    changes: Changes = None,
    phantom: Annotated[str | None, typer.Option(help="A phantom to draw inside it.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The drawing (.png, .pdf, .svg), or the design (.toml, .h5).")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show a scanner's parts and settings, and draw it to scale."""
    _do("describe", as_json, scanner, phantom, changes or [], out)


@app.command()
def run(
    scanner: ScannerArgument,
    phantom: PhantomArgument,
    engine: Engine = "analytic",
    method: Method = None,
    changes: Changes = None,
    options: Options = None,
    seed: Seed = 0,
    out: Out = None,
    png: Png = None,
    as_json: Json = False,
) -> None:
    """Acquire, reconstruct, score and save."""
    _do("run", as_json, scanner, phantom, engine, method, changes or [], options or [], seed, out, png)


@app.command()
def acquire(
    scanner: ScannerArgument,
    phantom: PhantomArgument,
    engine: Engine = "analytic",
    changes: Changes = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Scan a phantom, and save the measurement."""
    _do("acquire", as_json, scanner, phantom, engine, changes or [], seed, out)


@app.command()
def reconstruct(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="A scan, or several at different voltages.")],
    method: Method = None,
    changes: Changes = None,
    options: Options = None,
    out: Out = None,
    png: Png = None,
    as_json: Json = False,
) -> None:
    """Reconstruct a saved or measured scan."""
    _do("reconstruct", as_json, files, method, changes or [], options or [], out, png)


app.command()(view)


def main() -> None:
    usual = warnings.formatwarning

    def briefly(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        return (
            f"Warning: {message}\n" if issubclass(category, TwinWarning) else usual(message, category, *place, **more)
        )

    warnings.formatwarning = briefly
    if isinstance(sys.stdout, io.TextIOWrapper):  # units such as cm³ must not stop a terminal that lacks them
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="twin")
    except TwinError as error:
        if os.environ.get("TWIN_TRACEBACK"):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
