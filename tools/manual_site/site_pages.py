"""A Sphinx extension that gives the plain Markdown pages their navigation, the README and the reference."""

import re
from pathlib import Path

import reference
from sphinx.application import Sphinx

_LINKED_PAGE = re.compile(r"^\| \[([^]]+)\]\(([\w/-]+)\.md\)", re.M)
_PLACEHOLDER = "*The list is made from the code. `tools/manual` builds the site that has it.*\n"
_FOLDERS = {"gallery": "/examples/*", "validation/index": "*"}  # pages that lead to all of a folder


def navigation(index: str) -> str:
    """Each section of the index is a group. A page belongs to it if a row of its table starts with a link there."""
    groups = (section.partition("\n") for section in index.split("\n## ")[1:])
    return "".join(
        _contents([f"{title} <{page}>" for title, page in pages], f":caption: {heading}")
        for heading, _, text in groups
        if (pages := _LINKED_PAGE.findall(text))
    )


def _contents(entries: list[str], option: str) -> str:
    return "\n".join(["\n```{toctree}", ":hidden:", option, "", *entries, "```\n"])


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    path = Path(app.env.doc2path(name))
    if path.suffix == ".py":
        source[0] = f"# `{path.name}`\n\n````python\n{source[0]}````\n"
    elif name == "index":
        source[0] += navigation(source[0])
    elif name == "overview":
        source[0] = (app.srcdir.parent / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    elif name in _FOLDERS:
        source[0] += _contents([_FOLDERS[name]], ":glob:")
    elif path.parent.name == "reference":
        source[0] = source[0].removesuffix(_PLACEHOLDER) + reference.PAGES[path.stem]()


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
