"""The `twin` command. This file declares it, and imports nothing slow, so that `--help` answers at once."""

import io
import os
import sys
import warnings
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from twin.base.errors import TwinError, TwinWarning
from twin.cli.starting import new
from twin.cli.view import view

app = typer.Typer(
    help="Digital twins of X-ray scanners: describe the hardware, acquire, reconstruct and compare.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

ScannerArgument = Annotated[str, typer.Argument(metavar="SCANNER", help="A name from `twin list`, or a file.")]
PhantomArgument = Annotated[
    str | None, typer.Argument(metavar="PHANTOM", help="The same; by default a CTSimU scenario's own.")
]
Engine = Annotated[str, typer.Option(help="analytic, hybrid, mc for Monte Carlo, or the type of another engine.")]
Method = Annotated[str | None, typer.Option(help="A reconstructor; by default the scanner's own.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change the scanner; start with phantom. or engine. for those."),
]
Options = Annotated[list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="Set up the reconstructor.")]
Seed = Annotated[int, typer.Option(help="Seed of the noise. A phantom's own is --set phantom.seed=N.")]
Out = Annotated[Path | None, typer.Option(help="Where to write it. A reconstruction may also be .tif or .dcm.")]
Png = Annotated[Path | None, typer.Option(help="Also draw the result to this file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]


ItsScanner = Annotated[
    str | None, typer.Option("--scanner", help="Its scanner, a name or a file. A bare array needs one.")
]
Reading = Annotated[
    list[str] | None,
    typer.Option("--read", metavar="NAME=VALUE", help="What the file leaves open, such as pixel_size or air."),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")]
Workers = Annotated[int | None, typer.Option(help="Local Dask workers to start; 0 works in this process.")]


def _do(command: str, as_json: bool, *arguments: Any, scheduler: str | None = None, workers: int | None = None) -> None:
    """Run a function of `commands`, or one named as module.function."""
    from twin.base.cluster import cluster
    from twin.cli import output

    module, _, name = command.rpartition(".")
    function = getattr(import_module(f"twin.cli.{module or 'commands'}"), name)
    with nullcontext() if scheduler is None and workers is None else cluster(scheduler, workers=workers):
        output.show(function(*arguments), as_json)


def _say_version(asked: bool) -> None:
    if asked:
        from twin.base.version import DISTRIBUTION, __version__

        print(DISTRIBUTION, __version__)
        raise typer.Exit


@app.callback()
def _before_any(
    _: Annotated[
        bool, typer.Option("--version", callback=_say_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder for results and pictures.")] = Path("twin-demo"),
    seed: Seed = 0,
    changes: Changes = None,
    study: Annotated[bool, typer.Option(help="End with the comparison of all five scanners.")] = True,
    full: Annotated[
        bool, typer.Option(help="Rank the slow scanners too, in place of showing their images alone.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Scan a bag with dual-energy CT and draw it, then ask which scanner tells a powder from its look-alike."""
    _do("demo.demo", as_json, out, seed, changes or [], study, full)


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
    phantom: PhantomArgument = None,
    engine: Engine = "analytic",
    method: Method = None,
    changes: Changes = None,
    options: Options = None,
    seed: Seed = 0,
    out: Out = None,
    png: Png = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Acquire, reconstruct, score and save. With nothing to reconstruct, make radiographs and save the scan."""
    arguments = scanner, phantom, engine, method, changes or [], options or [], seed, out, png
    _do("run", as_json, *arguments, scheduler=scheduler, workers=workers)


@app.command()
def acquire(
    scanner: ScannerArgument,
    phantom: PhantomArgument = None,
    engine: Engine = "analytic",
    changes: Changes = None,
    seed: Seed = 0,
    out: Out = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Scan a phantom, and save the measurement."""
    _do("acquire", as_json, scanner, phantom, engine, changes or [], seed, out, scheduler=scheduler, workers=workers)


@app.command()
def reconstruct(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="A scan, or several at different voltages.")],
    scanner: ItsScanner = None,
    reading: Reading = None,
    method: Method = None,
    changes: Changes = None,
    options: Options = None,
    out: Out = None,
    png: Png = None,
    as_json: Json = False,
) -> None:
    """Reconstruct a saved or measured scan."""
    _do("reconstruct", as_json, files, scanner, reading or [], method, changes or [], options or [], out, png)


@app.command()
def calibrate(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scan of a known object.")],
    phantom: Annotated[str, typer.Option(help="That object: a name or a file.")],
    fit: Annotated[list[str], typer.Option(metavar="PATH[=START]", help="A setting to fit; may start with phantom.")],
    scanner: ItsScanner = None,
    reading: Reading = None,
    changes: Changes = None,
    out: Annotated[Path, typer.Option(help="The fitted scanner.")] = Path("calibrated.toml"),
    png: Annotated[Path | None, typer.Option(help="The residual's picture; by default beside the scanner.")] = None,
    as_json: Json = False,
) -> None:
    """Fit settings of a twin to a measured scan, and draw the residual."""
    arguments = file, scanner, reading or [], phantom, changes or [], fit, out, png or out.with_suffix(".png")
    _do("calibrate", as_json, *arguments)


@app.command()
def compare(
    scanners: Annotated[list[str], typer.Argument(metavar="SCANNER...", help="Names from `twin list`, or files.")],
    phantom: Annotated[str | None, typer.Option(help="The object: a name or a file; by default a scenario's.")] = None,
    alternative: Annotated[
        list[str] | None,
        typer.Option(help="What it is to be told from, for d′: a phantom, or changes PATH=VALUE to it."),
    ] = None,
    figures: Annotated[
        list[str] | None, typer.Option("--figure", help="Such as d_prime, dose, nmse or cnr; by default d′ or scores.")
    ] = None,
    region: Annotated[str | None, typer.Option(help="The label that figures of a region are for.")] = None,
    materials: Annotated[list[str] | None, typer.Option("--material", help="For bounds and for naming.")] = None,
    equal: Annotated[
        str, typer.Option(help="Expose all to equal dose, tube_load, scan_time or power; or none.")
    ] = "dose",
    budget: Annotated[float | None, typer.Option(help="How much, in Gy, J or s; by default the first's.")] = None,
    repeats: Annotated[int, typer.Option(help="Noisy scans for each reconstructed figure.")] = 3,
    engine: Annotated[
        str, typer.Option(help="analytic, hybrid, mc or a type; auto is hybrid where scatter matters.")
    ] = "auto",
    method: Method = None,
    changes: Changes = None,
    options: Options = None,
    seed: Seed = 0,
    out: Annotated[Path, typer.Option(help="The folder for the points, table and report.")] = Path("twin-compare"),
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Rank scanners on one phantom at equal dose, and write a report. --set SCANNER.PATH=VALUE changes just one."""
    settings = {"phantom": phantom, "alternative": alternative, "figures": figures, "region": region, "seed": seed}
    settings |= {"materials": materials, "equal": equal, "engine": engine, "method": method}
    arguments = scanners, changes or [], options or [], {**settings, "budget": budget, "repeats": repeats}, out
    _do("studies.compare", as_json, *arguments, scheduler=scheduler, workers=workers)


@app.command()
def sweep(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="What to vary, and how to judge it.")],
    changes: Changes = None,
    seed: Annotated[int | None, typer.Option(help="In place of the study's own.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the points, table and report.")] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Sweep settings, or search them for the best design. Run it again, and only what is missing is done."""
    _do("studies.sweep", as_json, study, changes or [], seed, out, scheduler=scheduler, workers=workers)


@app.command()
def version(
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...", help="Files that twin wrote.")] = None,
    as_json: Json = False,
) -> None:
    """Say which version is installed, and which one wrote each file."""
    _do("versions.versions", as_json, files or [])


app.command()(new)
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
