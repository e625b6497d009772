"""Everything that can be shown of what is open."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from twin.design.studies.exhibits import Row
from twin.loading.exhibits import Exhibit
from twin.plots.volumes import ATOMIC_NUMBER
from twin.scene import maps
from twin.viewer.state import images, radiographs, readings, scene, studies
from twin.viewer.state.pages import Page

COMPARISON = "side by side"


class View(NamedTuple):
    """A subject, the variants that it comes in, such as its maps, and how to make the page of one."""

    kind: str
    exhibit: Exhibit | None
    variants: Sequence[str]
    page: Callable[[str], Page]

    @property
    def title(self) -> str:
        return f"{self.exhibit.name}: {self.kind}" if self.exhibit else self.kind


def views_of(exhibit: Exhibit) -> list[View]:
    """The most telling one is first."""
    found = []

    def add(kind: str, variants: Sequence[str], page: Callable[[Exhibit, str], Page]) -> None:
        found.append(View(kind, exhibit, variants, partial(page, exhibit)))

    if isinstance(exhibit, Row) and exhibit.pictures:
        add("images", studies.picture_choices(exhibit), studies.pictures_page)
    if exhibit.result is not None:
        add("result", images.map_choices(exhibit.result), images.result_page)
    if exhibit.shows_radiographs:
        add("radiographs", radiographs.CHOICES, radiographs.radiographs_page)
    if exhibit.scan is not None:
        add("readings", list(readings.reading_choices(exhibit.scan)), readings.readings_page)
        if exhibit.scan.transport is not None and exhibit.scan.transport.dose_grid is not None:
            add("dose", ["dose", "energy"], images.dose_page)
    if exhibit.scanner is not None:
        add("scanner", [""], scene.scene_page)
    if exhibit.phantom is not None and exhibit.result is None:
        add("phantom", sorted(maps.UNITS, key=lambda name: name != ATOMIC_NUMBER), images.phantom_page)
    return found


def comparison(exhibits: Sequence[Exhibit]) -> View | None:
    """The maps that make two or more pictures, counting the truth. Those that most results have are first."""
    holders: dict[str, list[Exhibit]] = {}
    for exhibit in reversed(exhibits):  # so that the newest result's main map leads
        for name in images.map_choices(exhibit.result) if exhibit.result else ():
            assert exhibit.result is not None
            if name not in exhibit.result.maps or exhibit.result.maps[name].dtype.kind == "f":
                holders.setdefault(name, []).insert(0, exhibit)
    names = [name for name, held in holders.items() if len(held) > 1 or held[0].phantom is not None]
    names.sort(key=lambda name: -len(holders[name]))
    return View(COMPARISON, None, names, lambda name: images.comparison_page(holders[name], name)) if names else None


def all_views(exhibits: Sequence[Exhibit]) -> list[View]:
    together = comparison(exhibits)
    return [view for exhibit in exhibits for view in views_of(exhibit)] + ([together] if together else [])
