"""Seeds: every random result has one, and records it."""

import numbers
import secrets

from twin.base.errors import SettingError


def checked_seed(seed: int | None) -> int:
    """The given seed, or a fresh one for None. What cannot be a seed raises SettingError.

    Examples:
        >>> from twin import kit
        >>> kit.checked_seed(7), isinstance(kit.checked_seed(None), int)
        (7, True)
    """
    if seed is None:
        return secrets.randbits(48)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**63:
        raise SettingError(f"A seed must be a whole number from 0 to 2⁶³ − 1, not {seed!r}.")
    return int(seed)
