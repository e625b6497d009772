"""Bringing the descriptions in a stored file up to today's format."""

from typing import Any

# By the last version that lacked them: the settings which keep a type as that version meant it.
_AS_IT_WAS: dict[int, dict[str, dict[str, Any]]] = {
    1: {"Sensor": {"wide_slab": True}, "Source": {"flat_filters": False}, "TubeSpectrum": {"whole_bins": True}},
}


def migrated(plain: Any, version: int) -> Any:
    """Tables that are tagged with their `type`, as `to_plain` wrote them under this version of the format."""
    if isinstance(plain, list):
        return [migrated(each, version) for each in plain]
    if not isinstance(plain, dict):
        return plain
    table = {key: migrated(each, version) for key, each in plain.items()}
    for last, changes in _AS_IT_WAS.items():
        if version <= last:
            table = changes.get(str(table.get("type")), {}) | table
    return table
