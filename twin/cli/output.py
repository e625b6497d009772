"""Printing what a command found, for people or as JSON."""

import json
import math
import sys
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from twin.base.paths import brief


class Outcome(NamedTuple):
    """`facts` is the JSON form; people get the tables, then the lines."""

    facts: dict[str, Any]
    tables: list[Table]
    lines: list[str]


def table(title: str, header: list[str], rows: list[list[Any]]) -> Table:
    made = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        made.add_column(Text(name), overflow="fold")
    for row in rows:
        made.add_row(*(Text(brief(cell)) for cell in row))
    return made


def announce(step: str) -> None:
    print(step, file=sys.stderr, flush=True)


def show(outcome: Outcome, as_json: bool) -> None:
    if as_json:
        print(json.dumps(_plain(outcome.facts), indent=1))
        return
    console = Console(width=None if sys.stdout.isatty() else 160)
    for each in outcome.tables:
        console.print(each)
    print(*outcome.lines, sep="\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
