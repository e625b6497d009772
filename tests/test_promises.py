"""Programs written against a release keep working, and files that it stored keep opening.

`public_surface.txt`, `format1/` and `format2/` are a record: lines and files may be added, and never changed. To add
what is new, run this file as a script.
"""

import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import get_origin

import h5py
import numpy as np
import pytest
import typer

import twin
from twin import loading
from twin.base import plugins
from twin.base.component import Component
from twin.base.promises import DECLARED, public_members
from twin.cli import app
from twin.design.studies.figures import FIGURES
from twin.formats import native

SURFACE, STORED = Path(__file__).with_name("public_surface.txt"), Path(__file__).with_name("format1")
LATEST = STORED.with_name(f"format{native.VERSION}")
PACKAGES = (
    "twin",
    "twin.kit",
    "scanners",
    "phantoms",
    "scanners.bragg",
    "scanners.limited_view",
    "scanners.translational",
)


def arguments(name, function):
    """A line for each, so that adding one changes no other. Defaults are left out: a better one is no break."""
    yield name
    place = 0
    for each in inspect.signature(function).parameters.values():
        if each.name not in ("self", "cls") and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name}({each.name})" if each.default is each.empty else f"{name}({each.name}=)"
            if each.kind is not each.KEYWORD_ONLY:
                yield f"{name}({each.name} at {place})"
                place += 1


def members_of(kind, path):
    for member in sorted(public_members(kind)):
        if member.startswith("_") and member not in DECLARED.get(kind, ()):
            continue  # a hook for subclasses is recorded where it is declared
        found = getattr(kind, member, None)
        if inspect.isroutine(found) and not isinstance(found, cached_property):
            yield from arguments(f"{path}.{member}", found)
        else:
            yield f"{path}.{member}"


def exported(item, path):
    if inspect.ismodule(item):
        yield from (f"{path}.{name}" for name in item.__all__ if hasattr(item, name))
    elif inspect.isclass(item) and (item is twin.StudyResults or issubclass(item, Exception)):
        yield path
    elif (inspect.isclass(item) or inspect.isfunction(getattr(item, "py_func", item))) and not get_origin(item):
        yield from arguments(path, getattr(item, "py_func", item))
    else:
        yield path
    if inspect.isclass(item):
        yield from members_of(item, path)


def stored_types(base=Component):
    """Files name components by their type and settings, whether or not those are in `__all__`."""
    for kind in base.__subclasses__():
        own = kind.__module__.partition(".")[0] in PACKAGES and not kind.__name__.startswith("_")
        if own and not inspect.isabstract(kind):
            yield f"stored {kind.__name__}"
            yield from (f"stored {line}" for line in arguments(kind.__name__, kind) if " at " not in line)
        yield from stored_types(kind)


def surface():
    items = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in map(importlib.import_module, PACKAGES)
        for name in package.__all__
    }
    for path, item in items.items():
        yield from exported(item, path)
    for kind in DECLARED:  # types that users get back, and never build
        if kind is twin.kit.Operator or not (
            kind.__name__.startswith("_") or any(kind is each for each in items.values())
        ):
            yield from members_of(kind, f"returned {kind.__name__}")
    yield from ["twin.__version__"] * hasattr(twin, "__version__")
    yield from (f"$ twin {flag}" for each in typer.main.get_command(app).params for flag in each.opts)
    yield from stored_types()
    for module in loading.scans, loading.phantoms:
        for name, reader in vars(module).items():
            if name.startswith("from_"):
                yield from (f"twin.load {name[5:]} {each}=" for each in list(inspect.signature(reader).parameters)[1:])
    for name, command in typer.main.get_command(app).commands.items():
        yield f"$ twin {name}"
        yield from (f"$ twin {name} {flag}" for each in command.params for flag in each.opts if flag.startswith("-"))
    for kind in "scanner", "phantom", "reconstructor":
        yield from (f"{kind} {name}" for name in plugins.available(kind))
    yield from (f"figure {name}" for name in FIGURES)


def test_the_public_surface_keeps_all_that_it_had():
    recorded = set(SURFACE.read_text("utf-8").splitlines())
    now = set(surface())
    relaxed = {line.replace("=)", ")") for line in now}  # an argument may gain a default
    assert sorted(recorded - now - relaxed) == []
    added = now - recorded
    assert [line for line in added if re.search(r"\(\w+\)$", line) and line.partition("(")[0] in recorded] == []
    assert sorted(added) == [], "record the new names"


def test_each_declared_member_exists():
    list(surface())
    for kind, names in DECLARED.items():
        assert names <= {*dir(kind), *inspect.get_annotations(kind)}, kind


def test_the_name_that_the_manual_gives_below_the_top_still_works():
    assert twin.physics.liquids.synthetic("synthetic fuel").density == 0.75


def stored_items():
    import phantoms
    import scanners

    tube = {
        "sources.anode_side": (0, 0, 1),
        "sources.spot_shape": [[1, 2]],
        "sources.power_limit": {"watts": 1e5, "at_spot": 1},
    }
    scanner = scanners.dual_energy_ct(views=4, columns=6).with_changes(tube)
    voxels = twin.Voxels(indices=np.eye(2, dtype=int)[None], materials=["salt", "bone"], spacing=9, label="block")
    phantom = twin.Phantom([*phantoms.water_cylinder().shapes, voxels])
    grid = twin.Grid(shape=(2, 2), spacing=100)
    engine = twin.MonteCarlo(histories=400, noise=False, listed_histories=8, dose_grid=grid)
    scan = scanner.acquire(phantom, seed=0)
    small = scanners.diffraction_imaging(length=5, sources=1, depths=2, mas=0.5).with_changes(
        {"grid": twin.Grid(shape=(2, 2, 3), spacing=(5.6, 120, 130)), "model.q_bins": 4, "model.samples": 64}
    )
    scattered = small.acquire(phantoms.water_cylinder(), twin.Analytic(scatter_points=256), seed=0)
    study = twin.Study(scanner, phantom, alternative={"shapes.0.radius": 100.001}, equal="tube_load")
    with twin.cluster(workers=0):
        results = study.run()
    return {
        "scanner.toml": scanner,
        "scanner.h5": scanner,
        "phantom.toml": phantom,
        "phantom.h5": phantom,
        "measurement.h5": scan,
        "monte_carlo.h5": scanner.acquire(phantom, engine, seed=0),
        "measured.h5": (measured := twin.Measurement.from_line_integrals(scanner, scan.line_integrals())),
        "from_measured.h5": twin.CGLS(iterations=2).reconstruct(measured),
        "reconstruction.h5": twin.CGLS(iterations=2).reconstruct(scan),
        "factored.h5": twin.MBIR(bases=2, iterations=2).reconstruct(scattered),
        "list_mode.h5": twin.ListMode.of(scattered),
        "study.h5": results,
    }


def stored_with_fixtures():
    corners, faces = [(0, 0, 0), (30, 0, 0), (0, 30, 0), (0, 0, 30)], [(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)]
    wedge = twin.Mesh(vertices=corners, faces=faces, material="Al", center=(5, 0, 0), label="wedge")
    beam = twin.FanBeam(opening_deg=10, thickness_deg=1)
    tubes = [
        twin.Source(spectrum=twin.Spectrum.line(60), position=(x, -300, 0), collimator=beam, photons=1e6)
        for x in (-20, 20)
    ]
    scanner = twin.Scanner(
        sources=tubes,
        detectors=[twin.Detector(name="row", layout=twin.Panel(center=(0, 300, 0), shape=(1, 4), pitch=20))],
        fixtures=[
            twin.Box(material="PMMA", size=(100, 10, 20), center=(0, -200, 0)),
            wedge.with_changes({"center": (0, 200, 0)}),
        ],
        motion=[twin.Belt(steps=2, step=4, speed=200), twin.SimultaneousSources()],
    )
    phantom = twin.Phantom([wedge])
    return {
        "fixtures.toml": scanner,
        "mesh.toml": phantom,
        "fixtures_monte_carlo.h5": scanner.acquire(phantom, twin.MonteCarlo(histories=2000, noise=False), seed=0),
    }


def raw(name, path, folder=STORED):
    with h5py.File(folder / name) as file:
        return file[path][()]


@pytest.mark.parametrize("ending", ["toml", "h5"])
def test_descriptions_of_format_1(ending):
    scanner, phantom = (twin.load(STORED / f"{kind}.{ending}") for kind in ("scanner", "phantom"))
    assert [(each.name, each.spectrum.kvp, each.mas) for each in scanner.sources] == [
        ("low", 95, 100),
        ("high", 130, 50),
    ]
    assert (scanner.detectors[0].response.sensor.thickness, scanner.motion.views, scanner.method) == (2, 4, "spde")
    assert [each.name for each in phantom.materials] == ["water", "salt", "bone"]
    np.testing.assert_array_equal(phantom.shapes[1].indices[0], np.eye(2))
    for name in "measurement.h5", "monte_carlo.h5", "reconstruction.h5":
        assert ((found := twin.load(STORED / name)).scanner, found.phantom, found.seed) == (scanner, phantom, 0)


def test_scans_of_format_1():
    for name in "measurement.h5", "monte_carlo.h5":
        scan = twin.load(STORED / name)
        np.testing.assert_array_equal(scan.counts["panel"], raw(name, "detectors/panel/counts"))
        np.testing.assert_array_equal(scan.air["panel"], raw(name, "detectors/panel/air"))
    np.testing.assert_allclose(scan.transport.parts["panel"].sum("kind"), scan.counts["panel"])
    assert (scan.engine.histories, scan.transport.dose.dose.shape) == (400, (2, 2))
    assert set(scan.transport.tracks.history.values) == set(range(8))
    photons = twin.ListMode.read(STORED / "list_mode.h5")
    for name in "center", "energy", "angle_deg":
        np.testing.assert_array_equal(getattr(photons, name), raw("list_mode.h5", f"photons/{name}"))
    assert twin.load(STORED / "list_mode.h5").counts["scatter"].sum() == len(raw("list_mode.h5", "photons/energy")) > 0


def test_measured_scans_of_format_1_and_their_results():
    scan, result = (twin.load(STORED / name) for name in ("measured.h5", "from_measured.h5"))
    assert (scan.absolute, scan.phantom, scan.engine, result.phantom, result.engine) == (False, None, None, None, None)
    np.testing.assert_allclose(scan.line_integrals(), twin.load(STORED / "measurement.h5").line_integrals(), atol=1e-12)
    np.testing.assert_array_equal(result.maps.compton, raw("from_measured.h5", "maps/compton"))


def test_results_of_format_1():
    result = twin.load(STORED / "reconstruction.h5")
    np.testing.assert_array_equal(result.maps.compton, raw("reconstruction.h5", "maps/compton"))
    assert (result.method["type"], result.main, len(result.history.residual)) == ("CGLS", "compton", 2)
    assert isinstance(result.engine, twin.Analytic)
    product = np.tensordot(raw("factored.h5", "maps/bases"), raw("factored.h5", "maps/coefficients"), (0, 0))
    np.testing.assert_allclose(twin.load(STORED / "factored.h5").maps.scatter, product, rtol=1e-5)
    study = twin.StudyResults.read(STORED / "study.h5")
    assert study.table.d_prime[0] == raw("study.h5", "table/d_prime")[0] > 0
    assert (study.best(), list(study.arrays(0))) == (result.scanner, ["roc"])
    assert twin.Study.read(STORED / "study.toml").size == 4


def test_a_scan_of_format_1_keeps_its_wide_slab_and_reconstructs_as_it_did():
    scan, result = (twin.load(STORED / name) for name in ("measurement.h5", "reconstruction.h5"))
    assert scan.scanner.detectors[0].response.sensor.wide_slab
    again = twin.CGLS(iterations=2).reconstruct(scan)
    for name in "photoelectric", "compton":
        np.testing.assert_allclose(again.maps[name], result.maps[name], rtol=1e-5)
    np.testing.assert_allclose(scan.scanner.acquire(scan.phantom, seed=0).air["panel"], scan.air["panel"], rtol=1e-9)


def test_files_of_format_2():
    folder = STORED.with_name("format2")
    scanner = twin.load(folder / "scanner.toml")
    source = scanner.sources[0]
    assert (source.anode_side, source.spot_shape.tolist(), source.power_limit.watts) == ((0, 0, 1), [[1, 2]], 1e5)
    assert not (scanner.detectors[0].response.sensor.wide_slab or source.spectrum.whole_bins)
    assert twin.load(folder / "scanner.h5") == scanner == twin.StudyResults.read(folder / "study.h5").best()
    assert twin.load(folder / "phantom.toml") == twin.load(folder / "phantom.h5")
    for name in "measurement.h5", "monte_carlo.h5", "measured.h5":
        np.testing.assert_array_equal(
            twin.load(folder / name).counts["panel"], raw(name, "detectors/panel/counts", folder)
        )
    for name, image in ("reconstruction.h5", "compton"), ("from_measured.h5", "compton"), ("factored.h5", "bases"):
        np.testing.assert_array_equal(twin.load(folder / name).maps[image], raw(name, f"maps/{image}", folder))
    np.testing.assert_array_equal(
        twin.ListMode.read(folder / "list_mode.h5").energy, raw("list_mode.h5", "photons/energy", folder)
    )


def test_fixtures_meshes_and_motion_of_format_2():
    folder, name = STORED.with_name("format2"), "fixtures_monte_carlo.h5"
    scanner, phantom, scan = (twin.load(folder / each) for each in ("fixtures.toml", "mesh.toml", name))
    assert (scan.scanner, scan.phantom) == (scanner, phantom)
    (plate, wedge), (belt, firing) = scanner.fixtures, scanner.motion
    assert (plate.material.name, plate.size, wedge.center) == ("PMMA", (100, 10, 20), (0, 200, 0))
    assert isinstance(wedge, twin.Mesh) and isinstance(firing, twin.SimultaneousSources)
    assert phantom.path_lengths([(-99, -10, -10)], [(99, -10, -10)]).item() == pytest.approx(20)
    assert (belt.speed, belt.goes_on) == (200, True)
    assert twin.Prediction(scanner, phantom).scan_time() == pytest.approx(0.04)
    counts, parts, energy = scan.counts["row"], scan.transport.parts["row"], scan.transport.energy
    assert counts.dims == ("belt", "row", "column")
    np.testing.assert_array_equal(counts, raw(name, "detectors/row/counts", folder))
    np.testing.assert_allclose(parts.sum("kind"), counts, rtol=1e-6)
    assert parts.kind[-1] == "fixtures" and 0 < parts[-1].sum() < parts.sel(kind="primary").sum()
    absorbed = raw(name, "transport/estimates/ledger", folder)[:, -1].sum()
    assert float(energy.energy.sel(place="fixtures").sum()) == pytest.approx(absorbed) and absorbed > 0


if __name__ == "__main__":
    known = set(SURFACE.read_text("utf-8").splitlines()) if SURFACE.exists() else set()
    SURFACE.write_text("\n".join([*sorted(known | set(surface())), ""]), "utf-8")
    LATEST.mkdir(exist_ok=True)
    for name, item in (stored_items() | stored_with_fixtures()).items():
        if not (LATEST / name).exists():
            item.save(LATEST / name)
