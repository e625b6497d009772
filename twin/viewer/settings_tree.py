"""The tree of a design's settings, in which values are typed over."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtGui import QBrush, QColor
from qtpy.QtWidgets import QAbstractItemView, QComboBox, QHeaderView, QStyledItemDelegate, QTreeWidget, QTreeWidgetItem

from twin.viewer.state.settings import Setting

VALUE = 1  # the column
_AT_FIRST = {"scanner", "scanner.sources", "scanner.detectors"}  # the open branches
_PATH = Qt.ItemDataRole.UserRole


class SettingsTree(QTreeWidget):
    edited = Signal(str, str)  # the path, and the text

    def __init__(self) -> None:
        super().__init__()
        self.settings: dict[str, Setting] = {}
        self.rows: dict[str, QTreeWidgetItem] = {}
        self._sought = ""
        self.setHeaderLabels(["Setting", "Value", "Unit"])
        self.setIndentation(12)
        self.setUniformRowHeights(True)
        self.setStyleSheet("QTreeView::item { padding: 2px 0; }")
        self.setItemDelegate(_Editors(self))
        self.setEditTriggers(QAbstractItemView.EditTrigger.AllEditTriggers)
        header: Any = self.header()
        header.setStretchLastSection(False)
        header.setSectionResizeMode(VALUE, QHeaderView.ResizeMode.Stretch)
        self.setColumnWidth(0, 175)
        self.setColumnWidth(2, 52)
        self.itemChanged.connect(self._on_change)

    def present(self, trees: Sequence[Setting], refused: Mapping[str, str], changed: Collection[str]) -> None:
        """`refused` texts stay in view, in red. `changed` paths are bold."""
        settings = {each.path: each for tree in trees for each in tree.walk()}
        with QSignalBlocker(self):
            if list(settings) != list(self.settings):
                opened = {path for path, row in self.rows.items() if row.isExpanded()} if self.rows else _AT_FIRST
                self.clear()
                self.rows = {}
                for tree in trees:
                    self._add(self.invisibleRootItem(), tree, opened)
            self.settings = settings
            for path, row in self.rows.items():
                setting, font = settings[path], row.font(VALUE)
                font.setBold(path in changed)
                row.setText(VALUE, refused.get(path, setting.text))
                row.setText(2, setting.unit)
                row.setFont(VALUE, font)
                row.setData(
                    VALUE, Qt.ItemDataRole.ForegroundRole, QBrush(QColor("#ff6b61")) if path in refused else None
                )
                row.setToolTip(0, setting.about)
                row.setToolTip(VALUE, setting.text)
        if self._sought:
            self.seek(self._sought)

    def setting_of(self, row: QTreeWidgetItem | None) -> Setting | None:
        return None if row is None else self.settings.get(row.data(0, _PATH))

    def seek(self, words: str) -> None:
        """Show only the settings whose paths hold all these words."""
        self._sought = words
        wanted = words.casefold().split()
        found = [path for path in self.rows if all(word in path.casefold() for word in wanted)]
        above = {path[:at] for path in found for at, letter in enumerate(path) if letter == "."}
        shown = above.union(found)
        for path, row in self.rows.items():
            row.setHidden(path not in shown)
            row.setExpanded(path in above if wanted else path in _AT_FIRST)

    def _add(self, parent: Any, setting: Setting, opened: Collection[str]) -> None:
        row = self.rows[setting.path] = QTreeWidgetItem(parent, [setting.label])
        row.setData(0, _PATH, setting.path)
        row.setFlags(row.flags() | Qt.ItemFlag.ItemIsEditable)
        for child in setting.children:
            self._add(row, child, opened)
        row.setExpanded(setting.path in opened)

    def _on_change(self, row: QTreeWidgetItem, column: int) -> None:
        if column == VALUE:
            self.edited.emit(row.data(0, _PATH), row.text(VALUE))


class _Editors(QStyledItemDelegate):
    def __init__(self, tree: SettingsTree) -> None:
        super().__init__(tree)
        self._tree = tree

    def createEditor(self, parent: Any, option: Any, index: Any) -> Any:
        setting = self._tree.setting_of(self._tree.itemFromIndex(index))
        if index.column() != VALUE or setting is None or not setting.editable:
            return None
        if not setting.choices:
            return super().createEditor(parent, option, index)
        editor = QComboBox(parent)
        editor.addItems(setting.choices)
        editor.activated.connect(lambda _: self.commitData.emit(editor))
        return editor
