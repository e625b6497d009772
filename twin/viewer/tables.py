"""A table whose columns are as wide as their text."""

import html
from typing import Any

from qtpy.QtCore import QAbstractTableModel, Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QTableView

from twin.viewer.state.sheets import Sheet

_LEAST_LAST = 130  # screen pixels, below which the last column wraps no further
_MOST_WRAPPED = 200  # rows


class Table(QTableView):
    picked = Signal(int)  # a row, by its number in the sheet

    def __init__(self) -> None:
        super().__init__()
        self._cells = _Cells()
        self.setModel(self._cells)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.setStyleSheet("QHeaderView::section { padding: 1px 6px; } QTableView::item { padding: 0 4px; }")
        rows: Any = self.verticalHeader()
        columns: Any = self.horizontalHeader()
        selection: Any = self.selectionModel()
        rows.hide()
        columns.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
        columns.sectionClicked.connect(self._sort)
        selection.currentRowChanged.connect(self._on_row)

    @property
    def sheet(self) -> Sheet:
        return self._cells.sheet

    def present(self, sheet: Sheet) -> None:
        self._cells.beginResetModel()
        self._cells.sheet = sheet
        self._cells.endResetModel()
        self._fit()

    def pick(self, row: int) -> None:
        self.selectRow(list(self.sheet.rows).index(row))

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit()

    def _fit(self) -> None:
        if (last := len(self.sheet.columns) - 1) < 0:
            return
        for column in range(last):
            self.resizeColumnToContents(column)
        room: Any = self.viewport()
        self.setColumnWidth(last, max(room.width() - sum(map(self.columnWidth, range(last))), _LEAST_LAST))
        if len(self.sheet.rows) <= _MOST_WRAPPED:
            self.resizeRowsToContents()

    def _sort(self, column: int) -> None:
        if (order := self.sheet.columns[column].order) is not None:
            self.present(self.sheet._replace(rows=order()))

    def _on_row(self, index: Any) -> None:
        if index.isValid():
            self.picked.emit(int(self.sheet.rows[index.row()]))


class _Cells(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.sheet = Sheet((), ())

    def rowCount(self, parent: Any = None) -> int:
        return len(self.sheet.rows)

    def columnCount(self, parent: Any = None) -> int:
        return len(self.sheet.columns)

    def data(self, index: Any, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        column, row = self.sheet.columns[index.column()], self.sheet.rows[index.row()]
        if role == Qt.ItemDataRole.ToolTipRole:
            return plain_tip(column.tip(row))
        return column.text(row) if role == Qt.ItemDataRole.DisplayRole else None

    def headerData(self, section: int, orientation: Any, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if orientation != Qt.Orientation.Horizontal or section >= len(self.sheet.columns):
            return None
        column = self.sheet.columns[section]
        if role == Qt.ItemDataRole.ToolTipRole:
            return plain_tip(column.about)
        return column.heading if role == Qt.ItemDataRole.DisplayRole else None


def plain_tip(text: str) -> str:
    """Qt would read markup in a tip."""
    return text and f"<p>{html.escape(text)}</p>"
