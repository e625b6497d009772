import pickle
import typing

import attrs
import numpy as np
import pytest
from rigs import bench

import scanners
import twin
from twin.base import paths
from twin.base.component import Component


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: twin.Sphere(material="water", radius=-1), "Sphere.radius: must be more than 0 mm"),
        (lambda: twin.Sphere(material="water", radius=float("nan")), "finite"),
        (lambda: twin.Sphere(material="water", raduis=1), "Did you mean 'radius'"),
        (lambda: twin.Sphere(material="water"), "needs the setting 'radius'"),
        (lambda: twin.Sphere(material="watr", radius=1), "Did you mean 'water'"),
        (lambda: twin.Box(material="water", size=(1, 2)), "expected 3 values"),
        (lambda: twin.Rotation(views=2.5), "whole number"),
        (lambda: twin.Rotation(), "either views"),
        (lambda: twin.Analytic(noise="no"), "true or false"),
        (lambda: twin.FBP(window="han"), "Did you mean 'hann'"),
        (lambda: twin.reconstructor("spd"), "Did you mean 'spde'"),
        (lambda: twin.reconstructor("cgls", iteration=3), "Did you mean 'iterations'"),
        (lambda: twin.Grid(shape=(5,), spacing=1), "shape must be"),
        (lambda: twin.Panel(center=(0, 0, 0), shape=(1, 1), pitch=1), "normal="),
        (lambda: twin.Arc(focus=(0, 1, 0), radius=1, shape=(1, 100), pitch=1), "do not fit"),
        (lambda: twin.BinnedCounter(edges=(50, 20)), "rising"),
        (lambda: bench(mas=1.0), "needs a tube spectrum"),
        (lambda: bench(mas=1.0, photons=5), "either photons= or mas="),
        (lambda: bench(position=(0, 500, 0)), "sits on a pixel"),
        (lambda: bench(collimator="fan"), "expected a Collimator"),
        (lambda: bench(response=twin.BinnedCounter(edges=(1, 99), dead_time=50)), "exposure_time"),
        (lambda: twin.Spectrum.line(60000), "at most 800 keV"),
        (lambda: twin.Scanner(sources=[], detectors=[]), "at least one"),
    ],
)
def test_bad_settings_name_their_cause(build, words):
    with pytest.raises(twin.SettingError, match=words):
        build()


def test_components_are_frozen_and_own_their_arrays():
    centers = np.array([[0.0, 100, 0]])
    layout = twin.FreePixels(centers=centers, size=1)
    centers[0, 0] = 5
    assert layout.centers[0, 0] == 0
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        layout.size = 2
    assert pickle.loads(pickle.dumps(layout)) == layout


def test_changes_leave_the_original():
    scanner = bench()
    changed = scanner.with_changes({"detectors.panel.layout.pitch": 1.0, "sources.0.position.1": -400})
    assert (changed.detectors[0].layout.pitch, changed.sources[0].position) == (1.0, (0, -400, 0))
    assert scanner == bench() != changed


def test_changes_reach_several_items_and_apply_together():
    scanner = scanners.dual_energy_ct().with_changes(
        {"sources.*.mas": None, "sources.photons": 5e6, "sources.low.spectrum.filters.Sn": 0.2}
    )
    assert [source.emitted_photons for source in scanner.sources] == pytest.approx([5e6, 5e6])
    assert scanner.sources[0].spectrum.mean_energy > scanners.dual_energy_ct().sources[0].spectrum.mean_energy + 5


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("detectors.pannel.layout.pitch", "Did you mean 'panel'"),
        ("detectors.panel.layout.pich", "Did you mean 'pitch'"),
        ("detectors.panel.layout.pitch.x", "has no setting"),
        ("detectors.3.name", "Unknown item"),
        ("sources.0.collimator.diameter", "At 'sources.0.collimator'.*more than 0"),
    ],
)
def test_bad_paths(path, words):
    with pytest.raises(twin.SettingError, match=words):
        bench().with_changes({path: -1})


def test_a_new_material_brings_its_density():
    phantom = twin.Phantom([twin.Sphere(material="water", radius=1)])
    assert phantom.with_changes({"shapes.0.material": "steel"}).shapes[0].material.density == 7.85
    with pytest.raises(twin.SettingError, match="set the material itself"):
        phantom.with_changes({"shapes.0.material.name": "steel"})


def test_every_listed_path_can_be_set():
    scanner = scanners.dual_energy_ct(geometry="fan")
    numbers = [each for each in paths.settings(scanner) if isinstance(each.value, float)]
    assert len(numbers) > 20
    for each in numbers:
        assert scanner.with_changes({each.path: each.value}) == scanner


def test_a_component_may_also_inherit_a_protocol():
    class Labelled(typing.Protocol):
        def label(self) -> str: ...

    class Window(Component, Labelled):
        thickness: float = twin.setting(default=1.0, doc="Along the beam.")

        def label(self):
            return f"{self.thickness} mm"

    assert isinstance(Window(thickness=2), Component)
    assert Window(thickness=2).label() == "2.0 mm"
