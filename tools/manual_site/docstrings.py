"""Docstrings are plain text, written for `help`. This makes Markdown of them that says the same."""

import re
import textwrap

_ARGUMENT = re.compile(r"([a-z]\w*(?:, \w+)*): (.*)")
_SETTING = re.compile(r"^    (\w+) \((.*)\):\n {8}(.*)", re.M)


def markdown(docstring: str) -> str:
    return "\n\n".join(map(_block, re.split(r"\n\s*\n", docstring.strip("\n"))))


def _block(text: str) -> str:
    before, prompt, example = text.partition(">>> ")
    lead, _, indent = before.rpartition("\n")
    if prompt and not indent.strip():
        return f"{_block(lead)}\n\n```pycon\n{textwrap.dedent(indent + prompt + example)}\n```"
    if _SETTING.sub("", text).strip() == "Settings:":
        rows = (f"| `{name}` | {inline(meaning)} | {inline(form)} |" for name, form, meaning in _SETTING.findall(text))
        return "\n".join(["| Setting | Meaning | Value |", "|---|---|---|", *rows])
    lines = text.splitlines()
    if _ARGUMENT.match(text):  # an indented line goes on with the argument above it
        lines = re.sub(r"\n +", " ", text).splitlines()
        return "\n".join(
            f"- `{found[1]}`: {inline(found[2])}" if (found := _ARGUMENT.fullmatch(line)) else inline(line)
            for line in lines
        )
    if any(line.startswith(" ") for line in lines):  # its layout has a meaning
        return f"```text\n{textwrap.dedent(text)}\n```"
    return inline(text)


def inline(text: str) -> str:
    """Only names between backticks and the manual's pages are marked up. Any other sign stands for itself."""
    parts = re.split(r"(`[^`]+`|docs/[\w/-]+\.md)", text)
    parts[::2] = [re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [part if part[0] == "`" else f"[]({part.removeprefix('docs')})" for part in parts[1::2]]
    return "".join(parts)
