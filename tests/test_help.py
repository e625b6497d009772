"""Every public name explains itself, with an example that runs."""

import importlib
import inspect
import pkgutil
import pydoc
import re

import attrs
import pytest
import scenarios
import typed_usage
from docstring_examples import run_example

import scanners
import twin
from twin.base.helping import unit_of
from twin.kit import Component

PACKAGES = ["twin", "twin.kit", "twin.base.simd", "scanners", "phantoms"]
PACKAGES += [each.name for each in pkgutil.iter_modules(scanners.__path__, "scanners.")]
NAMES = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in map(importlib.import_module, PACKAGES)
    for name in getattr(package, "__all__", ())
} | {"twin.physics.liquids.synthetic": twin.physics.liquids.synthetic, "twin": twin, "twin.kit": twin.kit}
RETURNED = "twin.Reconstruction", "twin.Problem", "twin.StudyResults"  # an example gets one without naming it
COMPONENTS = [item for item in NAMES.values() if inspect.isclass(item) and Component in item.__mro__[1:]]


def has_own_help(name):
    """A constant, an alias or an operation on vectors is explained by its module."""
    item = inspect.unwrap(getattr(NAMES[name], "py_func", NAMES[name]))
    is_class = isinstance(item, type) and not hasattr(item, "__origin__")
    return not name.startswith("twin.base.simd.") and (is_class or inspect.isfunction(item) or inspect.ismodule(item))


@pytest.mark.parametrize("name", NAMES)
def test_it_says_what_it_is_and_is_used_in_an_example(name):
    module, _, word = name.rpartition(".")
    text = (NAMES[name] if has_own_help(name) else importlib.import_module(module)).__doc__ or ""
    explanation, _, example = text.partition(">>> ")
    assert len(explanation.partition("Settings:")[0].split()) >= 6, "say what it is or computes"
    assert has_own_help(name) or f"\n{word}: " in explanation
    assert re.search(rf"\b{word}\b", example) or name in RETURNED


@pytest.mark.parametrize("name", [name for name in NAMES if has_own_help(name) and name != "twin.view"])
def test_its_example_runs(name, tmp_path, monkeypatch):
    """That of `view` runs with the viewer's tests, which have a display."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TWIN_WORKERS", "0")
    if name == "twin.Scenario":
        scenarios.written(tmp_path)
    run_example(NAMES[name], name)


def test_help_gives_each_settings_meaning_unit_default_and_limits():
    text = pydoc.plain(pydoc.render_doc(twin.Source))
    assert "position (3 numbers, in mm; required):\n |          Centre of the focal spot." in text
    assert "off_focus (number; at least 0 and at most 0.9; default 0)" in text
    assert "off_focus_size (number, in mm; more than 0; default 20)" in text
    assert text.index("Settings:") < text.index("Examples:")
    assert "opening_deg (number, in degrees;" in twin.FanBeam.__doc__
    assert "density (number, in g/cm³; optional)" in twin.Material.__doc__
    assert "center (3 numbers, in mm; default [0, 0, 0])" in twin.Sphere.__doc__  # inherited
    assert "Centre of the focal spot." in pydoc.render_doc(scanners.line_scanner().sources[0])


def test_help_shows_no_machinery():
    for name, item in NAMES.items():
        if inspect.isclass(item):
            assert not re.search(r"__attrs|Attribute\(|by attrs", pydoc.plain(pydoc.render_doc(item))), name


def test_each_setting_has_a_meaning_and_each_quantity_a_unit():
    quantity = r"(^|_)(width|height|thickness|radius|radii|diameter|distance|pitch|spacing|size|gap|position|center|"
    quantity += r"step|energy|time|speed|period|density|kvp|mas|edges|deg)$"
    for kind in COMPONENTS:
        for field in attrs.fields(kind):
            doc, place = field.metadata["doc"], f"{kind.__name__}.{field.name}"
            assert doc.endswith(".") and doc in kind.__doc__, place
            assert unit_of(field) or not re.search(quantity, field.name) or field.type is bool or "in pixels" in doc, (
                place
            )


def test_the_script_that_mypy_passes_also_runs():
    typed_usage.right()
