"""What each command does."""

import inspect
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import twin
from twin.base import paths, plugins
from twin.base.component import to_plain
from twin.base.errors import DataError, SettingError, TwinError, warn
from twin.cli.output import Outcome, announce, table
from twin.formats import dicom_export
from twin.formats.atomic import check_writable
from twin.loading import recipes
from twin.loading.ctsimu.scenario import is_scenario
from twin.plots import drawing, pictures
from twin.plots.radiographs import save_radiographs


def list_names() -> Outcome:
    facts: dict[str, Any] = {}
    kind: plugins.Kind
    for kind in "scanner", "phantom", "reconstructor":
        facts[f"{kind}s"] = {}
        for name, point in plugins.available(kind).items():
            try:
                about = (inspect.getdoc(point.load()) or "").partition("\n")[0]
            except Exception as error:  # another package's fault must not hide the rest
                about = f"Cannot be loaded: {error}"
            facts[f"{kind}s"][name] = about
    tables = [table(kind.title(), ["name", "what it is"], [*map(list, names.items())]) for kind, names in facts.items()]
    return Outcome(facts, tables, [])


def describe(scanner_word: str, phantom_word: str | None, words: list[str], out: Path | None) -> Outcome:
    phantom_word = phantom_word or (scanner_word if is_scenario(scanner_word) else None)
    changes = recipes.sorted_changes(recipes.assignments(words), *["phantom"] * bool(phantom_word))
    scanner = recipes.described("scanner", scanner_word, changes["scanner"])
    phantom = recipes.described("phantom", phantom_word, changes["phantom"]) if phantom_word else None
    out = out or Path(f"{recipes.name_of(scanner_word)}.png")
    if out.suffix.casefold() in (".toml", ".h5"):
        scanner.save(out)
    else:
        try:
            grid = None if scanner.has_only_radiographs else scanner.default_grid
        except TwinError as error:  # the drawing is how a user finds such a fault
            warn(str(error))
            grid = None
        pictures.save_figure(drawing.draw(scanner, grid, phantom), out)
    rows = [[each.path, each.value, each.unit, each.doc] for each in paths.settings(scanner)]
    sources = {
        name: {"mean_energy_keV": source.spectrum.mean_energy, "photons_per_exposure": source.emitted_photons}
        for name, source in zip(scanner.source_names, scanner.sources, strict=True)
    }
    readings = {
        detector.name: {dim: len(axis[0]) for dim, axis in scanner.reading_axes(detector.name).items()}
        for detector in scanner.detectors
    }
    tables = [
        table("Settings", ["path", "value", "unit", "meaning"], rows),
        table(
            "Sources",
            ["name", "mean keV", "photons per exposure"],
            [[name, *each.values()] for name, each in sources.items()],
        ),
        table(
            "Readings",
            ["detector", "axes"],
            [[name, " × ".join(f"{size} {dim}" for dim, size in axes.items())] for name, axes in readings.items()],
        ),
    ]
    lines = [f"Wrote {out}"]
    with suppress(SettingError):
        arguments = inspect.signature(plugins.find("scanner", scanner_word)).parameters.values()
        lines.insert(0, "The preset also takes --set " + ", ".join(f"{each.name}={each.default}" for each in arguments))
    return Outcome(
        {"scanner": to_plain(scanner), "sources": sources, "readings": readings, "file": str(out)}, tables, lines
    )


def acquire(
    scanner_word: str, phantom_word: str | None, engine: str, words: list[str], seed: int, out: Path | None
) -> Outcome:
    phantom_word = recipes.phantom_for([scanner_word], phantom_word)
    out = _target(out, f"{_stem(scanner_word, phantom_word)}_scan", scanner_word, phantom_word)
    scan = _scan(*_set_up(scanner_word, phantom_word, engine, words), seed)
    scan.save(out)
    detectors = {
        name: {
            "axes": dict(counts.sizes),
            "total": float(counts.sum()),
            "units": counts.units,
            "starved": int(scan.starved[name].sum()),
        }
        for name, counts in scan.counts.items()
    }
    rows = [[name, *each.values()] for name, each in detectors.items()]
    tables = [table("Readings", ["detector", "axes", "total", "units", "starved"], rows)]
    return Outcome({"detectors": detectors, "seed": seed, "file": str(out)}, tables, [f"Wrote {out}"])


def run(
    scanner_word: str,
    phantom_word: str | None,
    engine: str,
    method: str | None,
    words: list[str],
    options: list[str],
    seed: int,
    out: Path | None,
    png: Path | None,
) -> Outcome:
    phantom_word = recipes.phantom_for([scanner_word], phantom_word)
    out = _result_target(out, _stem(scanner_word, phantom_word), scanner_word, phantom_word)
    scanner, phantom, chosen_engine = _set_up(scanner_word, phantom_word, engine, words)
    if method is None and not options and scanner.has_only_radiographs:
        if dicom_export.is_series(out) or out.suffix.casefold() in (".tif", ".tiff"):
            raise SettingError(
                f"This scanner has nothing to reconstruct, so its scan is saved, and {out.suffix} cannot hold that. "
                "Give --out a name that ends in .twin.h5, and use --png for the radiographs."
            )
        return _radiographed(_scan(scanner, phantom, chosen_engine, seed), out, png)
    reconstructor = recipes.method(scanner, method, recipes.assignments(options), recipes.assignments(words))
    return _reconstructed(_scan(scanner, phantom, chosen_engine, seed), reconstructor, out, png)


def reconstruct(
    files: list[Path],
    scanner_word: str | None,
    reading: list[str],
    method: str | None,
    words: list[str],
    options: list[str],
    out: Path | None,
    png: Path | None,
) -> Outcome:
    out = _result_target(out, f"{recipes.name_of(str(files[0]))}_reconstruction", *files, scanner_word)
    changes = recipes.sorted_changes(recipes.assignments(words))["scanner"]
    scan = _loaded_scan(files, scanner_word, reading, changes)
    return _reconstructed(scan, recipes.method(scan.scanner, method, recipes.assignments(options), changes), out, png)


def calibrate(
    file: Path,
    scanner_word: str | None,
    reading: list[str],
    phantom_word: str,
    words: list[str],
    fit: list[str],
    out: Path,
    png: Path,
) -> Outcome:
    for path in out, png:
        _check_target(path, file, phantom_word)
    starts = recipes.assignments([word if "=" in word else f"{word}=none" for word in fit])
    changes = recipes.sorted_changes(recipes.assignments(words), "phantom")
    scan = _loaded_scan([file], scanner_word, reading, changes["scanner"])
    phantom = recipes.described("phantom", phantom_word, changes["phantom"])
    found = twin.calibrate(scan, phantom, starts)
    found.scanner.save(out)
    found.draw(png)
    values = {path: each._asdict() for path, each in found.values.items()}
    tables = [table("Fitted", ["setting", "value", "error"], [[path, *each] for path, each in found.values.items()])]
    lines = [f"The rms residual fell from {found.rms_before:.3g} to {found.rms:.3g}.", f"Wrote {out} and {png}"]
    return Outcome(
        {"values": values, "rms_before": found.rms_before, "rms": found.rms, "file": str(out)}, tables, lines
    )


def _loaded_scan(
    files: list[Path], scanner_word: str | None, reading: list[str], changes: dict[str, Any]
) -> "twin.Measurement":
    options = recipes.assignments(reading)
    if scanner_word is not None:
        options["scanner"] = recipes.described("scanner", scanner_word, {})
    scan = twin.load(*files, **options)
    if not isinstance(scan, twin.Measurement):
        raise DataError(f"{str(files[0])!r} holds a {type(scan).__name__}, and a measurement is needed.")
    scanner = scan.scanner
    if scanner.grid is None and any(path.startswith("grid.") for path in changes):
        scanner = scanner.with_changes({"grid": scanner.default_grid})
    return scan.with_scanner(scanner.with_changes(changes)) if changes else scan


def _stem(scanner_word: str, phantom_word: str) -> str:
    return "_".join(map(recipes.name_of, dict.fromkeys([scanner_word, phantom_word])))


def _target(out: Path | None, stem: str, *inputs: Path | str | None) -> Path:
    """The file to write, checked before the work and not after it."""
    path = Path(f"{stem}.twin.h5") if out is None else out / f"{stem}.twin.h5" if out.is_dir() else out
    _check_target(path, *inputs)
    return path


def _result_target(out: Path | None, stem: str, *inputs: Path | str | None) -> Path:
    """A DICOM series is itself a folder."""
    if out is None or not dicom_export.is_series(out):
        return _target(out, stem, *inputs)
    _check_no_input(out, *inputs)
    dicom_export.check_writable(out)
    return out


def _check_target(path: Path, *inputs: Path | str | None) -> None:
    check_writable(path)
    _check_no_input(path, *inputs)


def _check_no_input(path: Path, *inputs: Path | str | None) -> None:
    if any(path.resolve() == Path(each).resolve() for each in inputs if each):
        raise SettingError(f"Writing {path} would replace the input of that name. Choose another.")


def _set_up(scanner_word: str, phantom_word: str, engine: str, words: list[str]) -> tuple[Any, Any, Any]:
    return recipes.set_up(scanner_word, phantom_word, engine, recipes.assignments(words))


def _scan(scanner: Any, phantom: Any, engine: Any, seed: int) -> "twin.Measurement":
    announce(f"Acquiring with {type(engine).__name__}…")
    return scanner.acquire(phantom, engine, seed=seed)


def _radiographed(scan: "twin.Measurement", out: Path, png: Path | None) -> Outcome:
    """The scan is what is saved, since its radiographs follow from it in seconds."""
    scan.save(out)
    announce("Making radiographs…")
    views = scan.radiographs()
    found = {
        name: {
            "axes": dict(view.sizes),
            "least_transmission": float(view["transmission"].min()),
            "share_with_atomic_number": float(view["effective_atomic_number"].notnull().mean()),
        }
        for name, view in views.items()
    }
    header = ["source", "axes", "least transmission", "share with an atomic number"]
    tables = [table("Radiographs", header, [[name, *each.values()] for name, each in found.items()])]
    lines = [f"This scanner has nothing to reconstruct. Wrote its scan to {out}, whose radiographs `twin view` shows."]
    if png is not None:
        save_radiographs(views, png)
        lines.append(f"Wrote {png}")
    return Outcome({"radiographs": found, "seed": scan.seed, "masked": scan.masked, "file": str(out)}, tables, lines)


def _reconstructed(
    scan: "twin.Measurement", reconstructor: "twin.Reconstructor", out: Path, png: Path | None
) -> Outcome:
    method, start = type(reconstructor).__name__, time.perf_counter()
    announce(f"Reconstructing with {method}…")
    result = reconstructor.reconstruct(scan)
    facts = {
        "method": dict(result.method),
        "seconds": time.perf_counter() - start,
        "maps": list(result.maps),
        "main": result.main,
        "shape": result.maps[result.main].shape,
        "seed": scan.seed,
        "masked": scan.masked,
        "file": str(out),
    }
    result.save(out)
    names = ", ".join(map(str, result.maps))
    held = "the slices in Hounsfield units" if dicom_export.is_series(out) else f"the maps {names}"
    lines, tables = [f"Wrote {out}, with {held}"], []
    if masked := sum(scan.masked.values()):
        lines.insert(0, f"{masked:,} readings held no usable signal, and were masked.")
    if scan.phantom is not None:
        facts["scores"] = scores = twin.score(result)
        tables.append(table(f"Scores of the {result.main} map", ["method", *scores], [[method, *scores.values()]]))
    if png is not None:
        pictures.side_by_side({method: result}, png)
        lines.append(f"Wrote {png}")
    return Outcome(facts, tables, lines)
