"""The dock widget: what is open, which page is on show, and the panels."""

import html
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import napari
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QFormLayout, QHBoxLayout, QLabel, QPushButton, QTabWidget, QVBoxLayout, QWidget

from twin.base.errors import TwinError, collected_warnings
from twin.design.studies.exhibits import Row
from twin.design.studies.results import StudyResults
from twin.formats import native
from twin.loading.exhibits import Exhibit, exhibit, paired, unused
from twin.reconstruct.result import Reconstruction
from twin.viewer.depth import Depth
from twin.viewer.inspector import Inspector
from twin.viewer.planes import Planes
from twin.viewer.shelf import Shelf
from twin.viewer.stage import Stage
from twin.viewer.state import catalogue, images, readings
from twin.viewer.state.catalogue import COMPARISON, View
from twin.viewer.state.pages import Page
from twin.viewer.study_panel import StudyPanel
from twin.viewer.what_if import WhatIf
from twin.viewer.widgets import Choice, Message

PLUGIN, WIDGET = "scanner-twin", "Workbench"
_KEPT_RUNS = 2
_EMPTY = "Drop a .twin.h5 or .toml file here, or choose File > Open Sample > Scanner twin."
_benches: "weakref.WeakSet[Workbench]" = weakref.WeakSet()


def workbench_of(viewer: Any) -> "Workbench":
    """The viewer's workbench, which is docked if there is none yet."""
    return viewer.window.add_plugin_dock_widget(PLUGIN, WIDGET)[1]


class Workbench(QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        # napari hands plug-ins a proxy, whose layers would not be identical to those that its events name.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.stage = Stage(self.viewer)
        self.three_d, self.shelf = Depth(self.stage), Shelf(self.viewer)
        self.planes, self.study = Planes(self.three_d), StudyPanel(self.shelf)
        self.exhibits: list[Exhibit] = []
        self.view: View | None = None
        self._views: dict[str, View] = {}
        self._pages: dict[tuple[str, str], Page] = {}
        self._runs: list[Exhibit] = []
        self._live: Exhibit | None = None
        self._before_live: tuple[str, str] | None = None
        self.subject, self.variant, self.hint, self.legend = Choice(), Choice(), Message(), QLabel()
        self.inspector, self.what_if, self.tabs = Inspector(self.stage, self.three_d), WhatIf(), QTabWidget()
        self._form = QFormLayout()
        self._lay_out()
        self.subject.currentTextChanged.connect(self.show_view)
        self.variant.currentTextChanged.connect(lambda variant: self.show_view(self.subject.currentText(), variant))
        self.inspector.volume_wanted.connect(self._show_volume)
        self.what_if.iterated.connect(self._on_iteration)
        self.what_if.ended.connect(self._on_run)
        self.study.chosen.connect(self._on_study_row)
        self.planes.picked.connect(lambda point: self.inspector.click(list(point.values())))
        self.three_d.rebuilt.connect(self._show_legend)
        self._file_watch = QTimer(self)
        self._file_watch.timeout.connect(self._reopen_changed_files)
        self._file_watch.start(500)
        for closed in [each for each in _benches if each.viewer is self.viewer]:
            self._succeed(closed)
        _benches.add(self)

    def _succeed(self, closed: "Workbench") -> None:
        """napari makes a new widget when a closed dock is opened again. It takes over what was open."""
        opened = [each for each in closed.exhibits if each is not closed._live and not isinstance(each, Row)]
        studies = closed.study.studies
        closed.close_all()
        closed.shelf.discard()
        closed._file_watch.stop()
        _benches.discard(closed)
        self.open(opened)
        self.open_studies(studies)

    def _lay_out(self) -> None:
        layout, form = QVBoxLayout(self), self._form
        close, subject = QPushButton("Close all"), QHBoxLayout()
        close.clicked.connect(self.close_all)
        subject.addWidget(self.subject, 1)
        subject.addWidget(close)
        form.addRow("Show", subject)
        form.addRow("as", self.variant)
        self.tabs.addTab(self.inspector, "Inspect")
        self.tabs.addTab(self.what_if, "What if")
        self.tabs.setTabVisible(self.tabs.addTab(self.study, "Study"), False)
        self.legend.setTextFormat(Qt.TextFormat.RichText)
        self.legend.setWordWrap(True)
        self.legend.hide()
        layout.addLayout(form)
        layout.addWidget(self.hint)
        layout.addWidget(self.legend)
        layout.addWidget(self.tabs, 1)
        self.setMinimumWidth(440)
        self.hint.say(_EMPTY)

    def open(self, exhibits: Sequence[Exhibit], page: Page | None = None, made: Sequence[Any] = ()) -> None:
        """Add exhibits and show them: side by side if they are several results, or one of a phantom that is open.

        page, made: the first exhibit's first page, and its layers, if napari has made them from a file or a sample.
        """
        if not exhibits:
            return
        bare = [each for each in self.exhibits if each.phantom is None]
        for each in exhibits:
            self._add(each)
        self.exhibits = paired(self.exhibits)  # a scanner and its phantom may be dropped one after the other
        filled = [each for each in bare if each.phantom is not None]
        for each in filled:
            self._list_views(each)
        self._list_views()
        shown = [each for each in (*exhibits, *filled) if each in self.exhibits]
        first = next((each for each in shown if each.result is not None), shown[0])
        peers = [each for each in self.exhibits if each.result and (each in exhibits or each.phantom == first.phantom)]
        view = catalogue.views_of(first)[0]
        together = first in peers and len(peers) > 1 and COMPARISON in self._views
        if page is not None and first is exhibits[0] and not (together or filled or len(exhibits) > 1):
            self._pages[view.title, view.variants[0]] = page
        else:
            for layer in made:
                self.viewer.layers.remove(layer)
            made = ()
        self.what_if.start_from(first, anew=True)
        self.show_view(COMPARISON if together else view.title, view.variants[0], made=made)

    def open_studies(self, studies: Mapping[str, StudyResults]) -> None:
        """Each gets its table, and its best row is shown."""
        for name, study in studies.items():
            self.tabs.setTabVisible(self.tabs.indexOf(self.study), True)
            self.tabs.setCurrentWidget(self.study)
            self.study.open(unused(name, list(self.study.tables)), study)

    def close_all(self) -> None:
        """Forget everything that is open, and stop any run."""
        self.stage.clear()
        self.what_if.reset()
        self.study.reset()
        for widget in self.planes, self.what_if.scores.table:
            self.shelf.withdraw(widget)
        self.tabs.setTabVisible(self.tabs.indexOf(self.study), False)
        self.exhibits, self._runs, self._pages = [], [], {}
        self.view = self._live = None
        self._list_views()
        self.variant.offer([], "")
        self.inspector.reset()
        self.tabs.setCurrentWidget(self.inspector)
        self._show_legend()
        self.hint.say(_EMPTY)

    def show_view(self, title: str, variant: str = "", *, made: Sequence[Any] = (), keep_row: bool = False) -> None:
        view = self._views[title]
        if variant not in view.variants:
            kept = view.kind in ("result", COMPARISON) and self.variant.currentText() in view.variants
            variant = self.variant.currentText() if kept else view.variants[0]
        self.view = view
        self.subject.offer(list(self._views), title)
        self.variant.offer(view.variants, variant)
        self._form.setRowVisible(self.variant, any(view.variants))
        try:
            with collected_warnings() as doubts:
                page = self._pages.get((title, variant)) or view.page(variant)
            if doubts:
                page.hint = " ".join([*dict.fromkeys(doubts), page.hint])
            self._pages[title, variant] = page
            self.stage.show(page, made)
            self.hint.say(page.hint)
        except TwinError as error:
            self.stage.clear()
            self.hint.say(str(error), "error")
        for layer in self.stage.layers(*(self.stage.page.legend if self.stage.page else ())).values():
            layer.events.visible.connect(self._show_legend)
        if self.planes.wanted:
            self.shelf.offer(self.planes, "Planes")
        else:
            self.shelf.withdraw(self.planes)
        QTimer.singleShot(0, self._fit)  # the canvas has its size only once the docks are laid out
        self._show_legend()
        scan = view.exhibit.scan if view.exhibit and view.kind == "readings" else None
        self.inspector.follow(view.exhibit, readings.reading_choices(scan)[variant] if scan else "", keep_row=keep_row)
        if view.exhibit is not None and view.exhibit not in (*self._runs, self._live):
            self.what_if.start_from(view.exhibit)

    def _fit(self) -> None:
        self.stage.fit()

    def _show_legend(self) -> None:
        entries: dict[str, str] = {}
        aside = self.stage.set_aside
        for role, colours in self.stage.page.legend.items() if self.stage.page else ():
            # In 3-D a shade or a veil is set aside, but the objects and the planes still have its colours.
            seen = [
                layer.visible or (spec.follows and aside.get(spec)) for spec, layer in self.stage.layers(role).items()
            ]
            if not role or any(seen):
                entries |= colours
        if (matter := self.three_d.matter) is not None:
            entries |= matter.legend
        swatches = [
            f'<span style="color:{colour}">■</span>&nbsp;{html.escape(name).replace(" ", "&nbsp;")}'
            for name, colour in list(entries.items())[:30]
        ]
        self.legend.setText(" &nbsp; ".join(swatches))
        self.legend.setVisible(bool(swatches))

    def _show_volume(self) -> None:
        if self.view is not None and (shown := self.view.exhibit) is not None:
            self.show_view(f"{shown.name}: {'result' if shown.result else 'scanner'}", keep_row=True)

    def _add(self, new: Exhibit) -> None:
        new.name = unused(new.name, [each.name for each in self.exhibits])
        self.exhibits.append(new)
        self._list_views()

    def _remove(self, old: Exhibit) -> None:
        self.exhibits.remove(old)
        self._list_views(old)

    def _list_views(self, stale: Exhibit | None = None) -> None:
        outdated = {title for title, view in self._views.items() if view.exhibit in (None, stale)}
        self._pages = {key: page for key, page in self._pages.items() if key[0] not in outdated}
        self._views = {view.title: view for view in catalogue.all_views(self.exhibits)}
        self.subject.offer(list(self._views), self.subject.currentText())

    def _show_run(self, run: Exhibit) -> None:
        """Beside the other results and the truth, in a map that they share."""
        if run.result is None:
            self.show_view(catalogue.views_of(run)[0].title, self.variant.currentText())
            return
        together, own = self._views.get(COMPARISON), images.map_choices(run.result)
        shared = [
            name
            for name in (self.variant.currentText(), *own)
            if together and name in together.variants and name in own
        ]
        self.show_view(*((COMPARISON, shared[0]) if shared else (f"{run.name}: result", own[0])))

    def _on_iteration(self, name: str, number: int, result: Reconstruction) -> None:
        if self._live is None:
            self._before_live = self.subject.currentText(), self.variant.currentText()
            self._live = Exhibit(name, result.scanner, result.phantom, result=result)
            self._add(self._live)
            self._show_run(self._live)
        self._live.result = result
        if own := {
            spec: layer for spec, layer in self.stage.layers("result", "shade").items() if spec.exhibit is self._live
        }:
            look = images.look(result, self.variant.currentText())
            for (spec, layer), image in zip(own.items(), (look.image, look.density), strict=False):
                assert image is not None
                layer.data = spec.data = image.variable
            next(iter(own.values())).name = f"{name}, iteration {number}"
            self.three_d.renew(next(iter(own)), look)
        # Pages that are not on show were made from an earlier iteration.
        self._pages = {
            key: page
            for key, page in self._pages.items()
            if key[0] != COMPARISON and not key[0].startswith(f"{self._live.name}: ")
        }

    def _on_run(self, run: Exhibit | None) -> None:
        live, self._live = self._live, None
        if live is not None:
            self._remove(live)
        if run is not None:
            self._runs.append(run)
            if len(self._runs) > _KEPT_RUNS:
                self._remove(self._runs.pop(0))
            self._add(run)
            self._show_run(run)
            self.shelf.offer(self.what_if.scores.table, "Runs")
            QTimer.singleShot(0, self._fit)
        elif live is not None and self._before_live is not None:
            self.show_view(*self._before_live)

    def _on_study_row(self, row: Row | None) -> None:
        """It takes the place of the last one, and is shown in the same way."""
        kind = self.view.kind if self.view is not None and isinstance(self.view.exhibit, Row) else ""
        self.stage.clear()
        self.view = None
        for old in [each for each in self.exhibits if isinstance(each, Row)]:
            self._remove(old)
        if row is None:
            self.hint.say("This row has nothing to show.")
            return
        self._add(row)
        views = catalogue.views_of(row)
        self.show_view(next((each for each in views if each.kind == kind), views[0]).title, self.variant.currentText())

    def _reopen_changed_files(self) -> None:
        for old in list(self.exhibits):
            if old.path is None or (stamp := native.stamp(old.path)) in (old.stamp, None):
                continue
            old.stamp = stamp
            try:
                new = attrs.evolve(exhibit(old.path), name=old.name)
            except TwinError as error:
                self.hint.say(str(error), "error")
                continue
            if not (new.phantom or new.scan or new.result):
                new.phantom = old.phantom  # a scanner's file keeps the phantom that it was opened with
            title, variant = self.subject.currentText(), self.variant.currentText()
            self.exhibits[self.exhibits.index(old)] = new
            self._list_views(old)
            if self.view is not None and self.view.exhibit in (old, None):
                self.show_view(title if title in self._views else catalogue.views_of(new)[0].title, variant)
                self.hint.say(f"{old.path.name} was saved again, and this is its new content.")
