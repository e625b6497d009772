"""The facts and the picture that a notebook shows. The work for one is bounded, however large the object."""

import base64
from collections.abc import Callable, Iterable, Sequence
from functools import partial, singledispatch
from html import escape
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xraylib

from twin.base import paths
from twin.base.errors import TwinError, collected_warnings
from twin.base.reprs import shortened
from twin.data.measurement import Measurement
from twin.design.studies import comparison, figures
from twin.design.studies.results import StudyResults
from twin.design.studies.study import Study
from twin.formats.lazy import is_lazy
from twin.hardware.detectors.responses import Response
from twin.loading import recipes
from twin.physics.materials import Material
from twin.physics.spectra import Spectrum
from twin.plots.notebook import physics
from twin.plots.notebook.scan import scan_figure
from twin.plots.report.page import with_error
from twin.reconstruct.result import Reconstruction
from twin.scanner import Scanner
from twin.scene.phantom import Phantom
from twin.scene.shapes import Shape

_MOST_LISTED, _LONGEST_FACT = 8, 400
_MOST_SHAPES, _MOST_FIXTURES, _MOST_TRIANGLES = 5000, 500, 500_000  # that are drawn unasked
_CELL = "text-align:left;vertical-align:top;padding:1px 10px 1px 0;overflow-wrap:anywhere"
_Fact = tuple[str, Any]


class Summary(NamedTuple):
    """All its text is plain. Facts that are empty are left out. Without a `figure`, drawing would take too long."""

    kind: str
    name: str
    facts: Sequence[_Fact]
    figure: Callable[[], Any] | None


def summary_html(item: Any) -> str:
    with collected_warnings():  # looking at a thing is no occasion to warn
        kind, name, facts, figure = Summary(type(item).__name__, "", [], None)
        try:
            kind, name, facts, figure = summary(item)
            picture = _image(figure(), kind) if figure else "<p>It is large, so only <code>.plot()</code> draws it.</p>"
        except TwinError as error:  # such as a file that has gone
            picture = f"<p>{_text(f'No picture: {error}')}</p>"
    rows = "".join(
        f'<tr><th style="{_CELL};min-width:7em">{_text(label)}</th><td style="{_CELL}">{_text(value)}</td></tr>'
        for label, value in facts
        if value
    )
    # The classes keep Jupyter from reading $…$ as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_text(kind)}</b> {_text(name)}</p>'
        f'<table style="margin:0 0 6px;max-width:56em;table-layout:auto">{rows}</table>{picture}</div>'
    )


def _text(value: Any) -> str:
    """Some notebooks ignore the classes, but none finds a formula whose marks lie in elements of their own."""
    plain = escape(shortened(str(value), _LONGEST_FACT))
    return plain.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def _image(figure: Any, kind: str) -> str:
    data = base64.b64encode(figure._repr_png_()).decode()
    return f'<img alt="{escape(kind)}" style="max-width:100%" src="data:image/png;base64,{data}">'


def _listed(items: Iterable[Any], count: int, between: str = ", ") -> str:
    shown = [shortened(str(each), 60) for each in islice(items, _MOST_LISTED)]
    return between.join(shown) + f" and {count - len(shown):,} more" * (count > len(shown))


def _distinct(items: Iterable[Any], between: str = ", ") -> str:
    found = [each for each in dict.fromkeys(items) if each]
    return _listed(found, len(found), between)


def _settings(component: Any, *, but: tuple[str, ...] = ()) -> list[_Fact]:
    """Those that are set, by path; but none that lies under these."""
    found = [
        (each.path, f"{paths.brief(each.value)} {each.unit}")
        for each in paths.settings(component)
        if (isinstance(each.value, np.ndarray) or each.value) and each.path.partition(".")[0] not in but
    ]
    return found[: 2 * _MOST_LISTED]


def _is_quick_to_draw(shapes: Sequence[Shape], most: int, triangles: int) -> bool:
    return len(shapes) <= most and sum(len(each.surface.faces) for each in shapes if each.surface) <= triangles


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _shape(sizes: Any) -> str:
    return " × ".join(f"{size:,} {dim}" for dim, size in sizes.items())


def _origin(item: Measurement | Reconstruction) -> list[_Fact]:
    engine = "" if item.engine is None else type(item.engine).__name__ + f", seed {item.seed}" * (item.seed is not None)
    return [("scanner", item.scanner.name), ("phantom", item.phantom and item.phantom.name), ("engine", engine)]


@singledispatch
def summary(item: Any) -> Summary:
    raise NotImplementedError(type(item))


@summary.register
def _of_spectrum(spectrum: Spectrum) -> Summary:
    energies, is_tube = spectrum.energies, spectrum.photons_per_mas is not None
    kerma = spectrum.air_kerma(mas=1) if is_tube else spectrum.air_kerma(fluence=1e6)
    facts = [
        ("energies", " to ".join(f"{each:.4g}" for each in np.unique(energies[[0, -1]])) + " keV"),
        ("mean energy", f"{spectrum.mean_energy:.4g} keV"),
        ("half-value layer", f"{spectrum.half_value_layer():.3g} mm of aluminium"),
        ("air kerma", f"{kerma * 1e6:.4g} µGy for {'1 mAs at 1 m' if is_tube else '10⁶ photons/mm²'}"),
    ]
    return Summary("Spectrum", "", [*_settings(spectrum), *facts], spectrum.plot)


@summary.register
def _of_material(material: Material) -> Summary:
    shares = sorted(material.composition.items(), key=lambda each: -each[1])
    number = material.effective_atomic_number
    facts = [
        ("density", f"{material.density:.4g} g/cm³"),
        (
            "by mass",
            material.density
            and _distinct(f"{100 * share:.3g}% {xraylib.AtomicNumberToSymbol(z)}" for z, share in shares),
        ),
        ("effective atomic number", "none, for it has a K edge" if np.isnan(number) else f"{number:.3g}"),
        ("electron density", f"{material.electron_density:.4g} mol/cm³"),
        ("attenuation at 60 keV", f"{material.attenuation(60):.4g} /mm"),
        ("structure", material.order and type(material.order).__name__),
    ]
    return Summary("Material", material.name, facts, material.plot)


@summary.register
def _of_response(response: Response) -> Summary:
    facts = [("reads", f"{response.unit}, in {_count(response.channel_count, 'channel')}")]
    layers = _distinct((f"{thickness:g} mm of {material.name}" for material, thickness in response.stack()), ", then ")
    settings = _settings(response, but=("sensor", "front", "back", "filters") if layers else ())
    figure = partial(physics.quick_response_figure, response)
    return Summary("Response", type(response).__name__, [*facts, ("layers", layers), *settings], figure)


@summary.register
def _of_scanner(scanner: Scanner) -> Summary:
    detectors = (
        f"{shortened(each.name, 24)}: {_count(each.layout.count, 'pixel')} × "
        f"{_count(each.chain.channel_count, 'channel')}"
        for each in scanner.detectors
    )
    spectra = _distinct(shortened(_spectrum_text(each.spectrum), 60) for each in scanner.sources)
    steps = {dim: len(each.coordinates) for dim, each in scanner.exposures.axes.items()}
    facts = [
        ("sources", f"{len(scanner.sources):,} ({spectra})"),
        ("detectors", _listed(detectors, len(scanner.detectors), "; ")),
        ("exposures", _shape(steps) or "1"),
        ("each takes", scanner.duration and f"{scanner.duration:.4g} s"),
        ("fixtures", len(scanner.fixtures)),
        ("model", scanner.model and type(scanner.model).__name__),
    ]
    quick = _is_quick_to_draw(scanner.fixtures, _MOST_FIXTURES, _MOST_TRIANGLES // 5)
    return Summary("Scanner", scanner.name, facts, scanner.plot if quick else None)


def _spectrum_text(spectrum: Any) -> str:
    return f"{spectrum.kvp:g} kVp" if hasattr(spectrum, "kvp") else f"mean {spectrum.mean_energy:.4g} keV"


@summary.register
def _of_phantom(phantom: Phantom) -> Summary:
    shapes, size = phantom.shapes, ""
    if (quick := _is_quick_to_draw(shapes, _MOST_SHAPES, _MOST_TRIANGLES)) and shapes:
        extent = np.ptp(np.concatenate([shape.bounds for shape in shapes]), axis=0)
        size = " × ".join(f"{each:.4g}" for each in extent) + " mm along x, y and z"
    facts = [
        ("shapes", f"{len(shapes):,}"),
        ("size", size),
        ("materials", _distinct(material.name for shape in shapes for material in shape.made_of)),
        ("labels", _distinct(shape.label for shape in shapes)),
    ]
    return Summary("Phantom", phantom.name, facts, phantom.plot if quick else None)


@summary.register
def _of_scan(scan: Measurement) -> Summary:
    arrays = list(scan.counts.values())
    size = f"{sum(each.size for each in arrays):,} readings"
    facts = [
        *_origin(scan),
        ("kind", ("noisy" if scan.noisy else "expected values") + ", of unknown gain" * (not scan.absolute)),
        ("size", size + ", read from the file in parts" * any(is_lazy(each.variable) for each in arrays)),
        *((f"detector {name}", _shape(each.sizes)) for name, each in islice(scan.counts.items(), _MOST_LISTED)),
    ]
    return Summary("Measurement", "", facts, partial(scan_figure, scan, None, {}, most=2))


@summary.register
def _of_result(result: Reconstruction) -> Summary:
    grid, steps = result.grid, max(result.history.sizes.values(), default=0)
    spacing = " × ".join(f"{each:.4g}" for each in np.atleast_1d(grid.spacing))
    facts = [
        *_origin(result),
        ("grid", f"{_shape(dict(zip(grid.dims, grid.shape, strict=True)))}, with voxels of {spacing} mm"),
        ("maps", _distinct(map(str, (result.main, *result.maps)))),
        ("iterations", steps),
    ]
    return Summary("Reconstruction", f"by {result.method.get('type', 'an unknown method')}", facts, result.plot)


@summary.register
def _of_study(study: Study) -> Summary:
    given = study.phantom if isinstance(study.phantom, list | tuple) else [study.phantom] * (study.phantom is not None)
    facts = [
        ("points", f"{study.size:,}"),
        ("designs", _distinct(study._plan.designs)),
        ("phantoms", _distinct(each.name if isinstance(each, Phantom) else recipes.name_of(each) for each in given)),
        ("task", study.task and f"{type(study.task).__name__}, {study.task.cases:,} cases"),
        ("figures", _distinct(map(figures.name_of, study._plan.figures))),
        ("goals", _distinct(study.goals)),
        ("tolerances", _distinct(study._plan.tolerances)),
        ("held equal", study.equal),
    ]
    return Summary("Study", study.name, facts, study.plot)


@summary.register
def _of_results(results: StudyResults) -> Summary:
    table, about = results.table, results._about
    failed = int((table.failure != "").sum())
    counts = {"failed": failed, "outside the limits": int((~table.allowed).sum()) - failed}
    counts["with notes in the table"] = int((table.notes != "").sum())
    facts: list[_Fact] = [
        ("points", ", ".join([f"{len(table):,}", *(f"{n:,} {what}" for what, n in counts.items() if n > 0)])),
        ("held equal", about["equal"]),
    ]
    try:
        facts.append(("answer", len(about["goals"]) != 2 and results.answer()))
        for row in results.ranked().index[:1] if len(about["goals"]) != 2 else ():
            values = (f"{name} {with_error(table[name][row], table[f'{name}_error'][row])}" for name in results.figures)
            facts.append((f"row {row}", f"{comparison.title(results, row)}: {_listed(values, len(results.figures))}"))
    except TwinError as error:
        facts.append(("no answer", error))
    return Summary("StudyResults", about["name"], facts, results.plot)
