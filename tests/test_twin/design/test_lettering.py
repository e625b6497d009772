"""Users' words stay text in pictures."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from rigs import ct

import twin
from twin.plots import curves, drawing, pictures

pytestmark = pytest.mark.lowest
NO_FORMULA = r"$\nonsense$"  # drawing it as mathematics raises an error


def shown(legend):
    return [text.get_text().replace(r"\$", "$") for text in legend.get_texts()]


@pytest.mark.parametrize("name", ["_low", NO_FORMULA])
def test_legends_show_every_name(name):
    figure = drawing.draw(ct(views=1, columns=4).with_changes({"detectors.0.name": name}))
    figure.draw_without_rendering()
    assert shown(figure.legends[0]) == ["beam", "source", f"{name} (4 pixels)"]
    panel, line = Figure().subplots(), curves.Curve(name, "result", np.arange(2), np.ones(2))
    pictures.draw_chart(panel, curves.Chart(name, name, name, [line]))
    panel.figure.draw_without_rendering()
    assert shown(panel.get_legend()) == [name]


def test_titles_and_units_are_no_formulas(tmp_path):
    grid = twin.Grid(shape=(2, 2), spacing=1.0)
    maps = xr.Dataset({NO_FORMULA: grid.label(np.ones((2, 2)), NO_FORMULA)})
    result = twin.Reconstruction(maps=maps, main=NO_FORMULA, grid=grid, scanner=ct(), method={}, history=xr.Dataset())
    pictures.side_by_side({"mine": result}, tmp_path / "a.png")
