"""Docstrings are plain text, written for `help`. This makes Markdown of them that shows the same."""

import re
import textwrap

_NAMED = re.compile(r"(\w+(?:, \w+)*): (.*)")


def markdown(docstring: str) -> str:
    return "\n\n".join(map(_block, re.split(r"\n\s*\n", docstring.strip("\n"))))


def _block(text: str) -> str:
    before, prompt, example = text.partition(">>> ")
    if prompt and not before.rpartition("\n")[2].strip():
        lead, _, indent = before.rpartition("\n")
        return f"{_block(lead)}\n\n```pycon\n{textwrap.dedent(indent + prompt + example)}\n```"
    lines = text.splitlines()
    if any(line.startswith((" ", "---")) for line in lines):  # its layout has a meaning
        return f"```text\n{textwrap.dedent(text)}\n```"
    return "\n".join(
        f"- `{named[1]}`: {inline(named[2])}"
        if (named := _NAMED.fullmatch(line)) and line[0].islower()
        else inline(line)
        for line in lines
    )


def inline(text: str) -> str:
    """Only names between backticks and the manual's pages are marked up. Any other sign stands for itself."""
    parts = re.split(r"(`[^`]+`|docs/[\w/-]+\.md)", text)
    parts[::2] = [re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [part if part[0] == "`" else f"[]({part.removeprefix('docs')})" for part in parts[1::2]]
    return "".join(parts)
