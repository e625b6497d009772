"""The conventions, drawn. Each place and direction of the hardware is asked of a real scanner."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Rectangle

import twin

BEAM, PIXELS, MOVED, INK = "#e69f00", "#0072b2", "#8a8a8a", "#222222"
_XY, _YZ, _XZ = [0, 1], [1, 2], [0, 2]


def _scanner(motion: Any, **panel: Any) -> twin.Scanner:
    fan = twin.FanBeam(opening_deg=30, thickness_deg=14)
    source = twin.Source(spectrum=twin.Spectrum.line(60), position=(0, -500, 0), collimator=fan, photons=1e6)
    layout = twin.Panel(center=(0, 500, 0), shape=(4, 8), pitch=70.0, **panel)
    return twin.Scanner(sources=[source], detectors=[twin.Detector(layout=layout)], motion=motion)


def _arrow(panel: Axes, start: Any, end: Any, colour: str = INK, bend: float = 0.0) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "connectionstyle": f"arc3,rad={bend}", "shrinkA": 0, "shrinkB": 0}
    panel.annotate("", end, start, arrowprops=style)


def _angle(panel: Axes, apex: Any, ends: Any, radius: float) -> None:
    low, high = np.sort(np.degrees(np.arctan2(*(np.asarray(ends) - apex).T[::-1])))[[0, -1]]
    panel.add_patch(Arc(apex, 2 * radius, 2 * radius, theta1=low, theta2=high, color=INK))


def _hardware(panel: Axes, scanner: twin.Scanner, exposure: int, axes: list[int], faint: bool = False) -> Any:
    """Draws one exposure. Returns its focal spot, the beam's outer corners and the pixels, as they are drawn."""
    [source], layout = scanner.sources, scanner.detectors[0].layout
    corners = np.concatenate(source.collimator.openings())
    corners = source.position + 1000 * (corners / corners[:, 2:]) @ source.frame
    spot, corners, pixels = (
        scanner.to_phantom(exposure, np.atleast_2d(each))[:, axes]
        for each in (np.array(source.position), corners, layout.pixels.centers)
    )
    spread = np.ptp(corners, axis=0).argmax()
    ends = corners[[corners[:, spread].argmin(), corners[:, spread].argmax()]]
    panel.fill(*np.vstack([spot, ends]).T, color=MOVED if faint else BEAM, alpha=0.15 if faint else 0.3, linewidth=0)
    panel.plot(*spot.T, "*", color=MOVED if faint else "#d55e00", markersize=15)
    panel.plot(*pixels.T, "o", color=MOVED if faint else PIXELS, markersize=6)
    return spot[0], ends, pixels


def _framed(panel: Axes, title: str, across: str, up: str) -> None:
    panel.set(xlabel=f"{across} (mm)", ylabel=f"{up} (mm)", aspect="equal")
    panel.set_title(title, loc="left", fontweight="bold")
    panel.spines[["top", "right"]].set_visible(False)


def _from_above(panel: Axes) -> None:
    scanner = _scanner(twin.Rotation(angles_deg=np.array([0.0, 70.0])))
    later, _, _ = _hardware(panel, scanner, 1, _XY, faint=True)
    spot, ends, pixels = _hardware(panel, scanner, 0, _XY)
    _angle(panel, spot, ends, 330)
    _arrow(panel, 0.9 * spot + 0.1 * later, 0.1 * spot + 0.9 * later, bend=0.3)
    panel.plot(0, 0, "+", color=INK, markersize=12)
    panel.text(15, 25, "origin")
    panel.text(*spot + np.array([-95, 300]), "opening_deg", ha="right")
    panel.text(*spot - np.array([45, 10]), "source at 0°", ha="right")
    panel.text(*later + np.array([45, -10]), "at 70°")
    for column in 0, 7:
        panel.text(*pixels[column] + np.array([0, 35]), f"column {column}", ha="center", color=PIXELS)
    panel.set(xlim=(-620, 660), ylim=(-580, 620))
    _framed(panel, "Seen from +z", "x", "y")


def _from_the_side(panel: Axes) -> None:
    scanner = _scanner(twin.Belt(steps=2, step=360.0, center=180.0))
    later, _, _ = _hardware(panel, scanner, 1, _YZ, faint=True)
    spot, ends, pixels = _hardware(panel, scanner, 0, _YZ)
    _angle(panel, spot, ends, 520)
    _arrow(panel, 0.88 * spot + 0.12 * later, 0.12 * spot + 0.88 * later)
    panel.text(*spot + np.array([540, -10]), "thickness_deg")
    panel.text(*spot - np.array([60, 90]), "belt at 0")
    panel.text(*later + np.array([-60, 60]), "belt at 360")
    for row in 0, 3:
        panel.text(*pixels[8 * row] + np.array([30, -10]), f"row {row}", color=PIXELS)
    panel.set(xlim=(-600, 680), ylim=(-450, 750))
    _framed(panel, "Seen from +x", "y", "z")


def _panel_face(panel: Axes) -> None:
    layout = _scanner(twin.Rotation(views=1), offset=(70.0, 140.0)).detectors[0].layout
    centers = layout.pixels.centers[:, _XZ].reshape(4, 8, 2)
    for index in np.ndindex(4, 8):
        panel.add_patch(Rectangle(centers[index] - 35, 70, 70, facecolor="#dcecf7", edgecolor="white"))
    for index in (0, 0), (0, 7), (3, 0):
        panel.text(*centers[index], f"{index[0]}, {index[1]}", ha="center", va="center", color=PIXELS)
    middle = centers.mean(axis=(0, 1))
    _arrow(panel, (0, 0), (middle[0], 0))
    _arrow(panel, (middle[0], 0), middle)
    panel.plot(0, 0, "+", color=INK, markersize=12)
    panel.text(-14, 10, "center", ha="right")
    panel.text(middle[0] / 2, -28, "offset[1]", ha="center")
    panel.text(middle[0] + 10, middle[1] / 2 - 8, "offset[0]")
    panel.set(xlim=(-170, 450), ylim=(-110, 240))
    _framed(panel, "A panel from the source: [row, column]", "x", "z")


def _image(panel: Axes) -> None:
    grid = twin.Grid(shape=(4, 7), spacing=10.0)
    x, y = grid.axis("x"), grid.axis("y")
    for row, column in np.ndindex(grid.shape):
        panel.add_patch(Rectangle((x[column] - 5, y[row] - 5), 10, 10, facecolor="#e8e8e8", edgecolor="white"))
    for row, column in (0, 0), (0, 6), (3, 0):
        panel.text(x[column], y[row], f"{row}, {column}", ha="center", va="center")
    panel.plot(0, 0, "+", color=INK, markersize=12)
    panel.set(xlim=(-42, 42), ylim=(-24, 24))
    _framed(panel, "An image from +z: [y, x]", "x", "y")


def axes_and_angles() -> Figure:
    figure = Figure((9.4, 7.4), layout="constrained")
    panels = figure.subplots(2, 2, height_ratios=(1.7, 1)).ravel()
    for panel, draw in zip(panels, (_from_above, _from_the_side, _panel_face, _image), strict=True):
        draw(panel)
    return figure


def scatter_angle() -> Figure:
    """A sketch, with the angle far larger than a diffraction scanner's."""
    figure = Figure((8, 2.5), layout="constrained")
    panel, site, pixel = figure.subplots(), np.array([4.0, 0]), np.array([9.0, 1.8])
    panel.add_patch(Rectangle((2.4, -0.7), 3.2, 1.5, color="#e8e8e8"))
    panel.fill([3.4, 4.6, pixel[0]], [0, 0, pixel[1]], color=PIXELS, alpha=0.15, linewidth=0)
    panel.plot([0, 9], [0, 0], color=BEAM, linewidth=2)
    panel.plot([3.4, 4.6], [0, 0], color=PIXELS, linewidth=5, solid_capstyle="butt")
    _arrow(panel, site, site + 0.97 * (pixel - site), PIXELS)
    _angle(panel, site, [pixel, (9, 0)], 2.6)
    panel.plot(0, 0, "*", color="#d55e00", markersize=15)
    panel.plot([9, 9], [0, pixel[1]], "s", color=PIXELS, markersize=9)
    labels = {"source": (-0.3, -0.45), "object": (2.5, 0.5), "scatter centre": (3.25, -0.4), "θ": (6.7, 0.35)}
    for text, place in (labels | {"scatter pixel": (9.2, 1.72), "transmission pixel": (9.2, -0.08)}).items():
        panel.text(*place, text, fontsize=14 if text == "θ" else 10)
    panel.set(xlim=(-0.5, 11.4), ylim=(-0.9, 2.2), aspect="equal")
    panel.set_axis_off()
    return figure


PICTURES = {"conventions": axes_and_angles, "scatter-angle": scatter_angle}
