"""The dock under the picture, for what is too wide for the workbench: the planes and the tables."""

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QTabWidget, QWidget

from twin.viewer.tables import Table

_TABLE_HEIGHT, _PLANES_HEIGHT, _TALL = 170, 270, 920  # screen pixels


class Shelf(QTabWidget):
    """It takes no room while it is empty. If the user closes it, it comes back with the next thing to show."""

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self._viewer = viewer
        self._for_table: bool | None = None
        self.currentChanged.connect(lambda _: self._shape())
        self.setTabBarAutoHide(True)

    def offer(self, widget: QWidget, title: str) -> None:
        if self.indexOf(widget) < 0:
            self.addTab(widget, title.replace("&", "&&"))
        self.setCurrentWidget(widget)
        if self.parent() is None:
            self._for_table = None
            self._viewer.window.add_dock_widget(
                self, name="Planes and tables", area="bottom", add_vertical_stretch=False
            )
        dock: Any = self.parent()
        dock.show()
        self.show()
        self._shape()

    def _shape(self) -> None:
        """It runs under the layer list too, unless the planes would then leave that list no room."""
        dock, table = self.parent(), isinstance(self.currentWidget(), Table)
        if not isinstance(dock, QDockWidget) or dock.isHidden() or not self.count() or table == self._for_table:
            return
        window: Any = dock.parent()
        self._for_table, wide, areas = table, table or window.height() >= _TALL, Qt.DockWidgetArea
        window.setCorner(Qt.Corner.BottomRightCorner, areas.RightDockWidgetArea)
        window.setCorner(Qt.Corner.BottomLeftCorner, areas.BottomDockWidgetArea if wide else areas.LeftDockWidgetArea)
        window.resizeDocks([dock], [_TABLE_HEIGHT if table else _PLANES_HEIGHT], Qt.Orientation.Vertical)
        if (controls := window.findChild(QDockWidget, "layer controls")) is not None:  # or it would crowd that list
            window.resizeDocks([controls], [controls.minimumSizeHint().height()], Qt.Orientation.Vertical)

    def withdraw(self, widget: QWidget) -> None:
        if (at := self.indexOf(widget)) >= 0:
            self.removeTab(at)
        if not self.count() and (dock := self.parentWidget()) is not None:
            self._for_table = None
            dock.hide()

    def discard(self) -> None:
        if self.parent() is not None:
            self._viewer.window.remove_dock_widget(self)
