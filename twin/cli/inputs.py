"""From NAME=VALUE words on the command line to values."""

import tomllib
from typing import Any

from twin.base.errors import SettingError


def assignments(words: list[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is TOML, or a list without brackets, or `none`, or else text."""
    found = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not (equals and name.strip()):
            raise SettingError(f"{word!r} must have the form NAME=VALUE.")
        found[name.strip()] = _value(text.strip())
    return found


def _value(text: str) -> Any:
    words = {"none": None, "true": True, "false": False}
    if text.casefold() in words:
        return words[text.casefold()]
    for parse in int, float:
        try:
            return parse(text)
        except ValueError:
            continue
    for spelling in text, f"[{text.strip('()')}]" if "," in text else text:
        try:
            return tomllib.loads(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return text
