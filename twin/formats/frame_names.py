"""The order of a folder's images, from the numbers in their names: counters, or signed and decimal angles."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from twin.base.arrays import Array
from twin.base.errors import warn

# What may be a sign, as in -5, +5, m5 and p5; the whole part; and the decimals, as in 2.5, 2,5 and 2p5.
_NUMBER = re.compile(r"((?<![a-z])[mp]|[-+]*)(\d+)(?:[.,p](\d+))?")


def ordered(paths: Sequence[Path]) -> list[Path]:
    """10 follows 9, 0.5 follows 0.25, and -5 follows -10. Names of several forms go by their letters and digits."""
    by_digits = sorted(paths, key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), each.name.casefold()))
    if not (numbers := _numbers(by_digits)):
        return by_digits
    return [by_digits[at] for at in np.lexsort(numbers[::-1])]


def at_angles(paths: list[Path], angles_deg: Array) -> list[Path]:
    """Ordered files, put in the order of `angles_deg` if they are named by those angles."""
    if len(paths) != len(angles_deg) or not (numbers := _numbers(paths)):
        return paths
    named, folder = numbers[0], str(paths[0].parent)
    # Names are rounded or cut off, but not so far that neighbours could be mistaken.
    digits = next((each for each in range(4) if np.allclose(named, named.round(each), rtol=0, atol=1e-9)), 3)
    slack = min(10.0**-digits, 0.45 * np.diff(np.unique(named)).min())
    says_angle = _says_angle(paths)
    order = _matched(named, angles_deg, slack)
    if not says_angle and named[0] in (0, 1) and (np.diff(named) == 1).all():
        if order is not None and (np.diff(order) < 0).any():
            warn(
                f"The numbers in the names in {folder!r} are taken to count the frames, though they are also the "
                "scanner's angles in another order. If they are angles, put 'deg' in the names."
            )
        return paths
    if order is None:  # angles are given negated for a stage that turns the other way
        order = _matched(named, -angles_deg, slack)
    if order is None and np.abs(np.diff(named) - np.abs(np.diff(angles_deg))).max() > 2 * slack:
        order = _matched((named + slack) % 360, (angles_deg + slack) % 360, slack)
        if order is None and says_angle:
            warn(
                f"The frames in {folder!r} are named {named[0]:g} to {named[-1]:g}, in other steps than the scanner's "
                f"angles, {angles_deg[0]:g}° to {angles_deg[-1]:g}°. They are taken in rising order. Check its motion."
            )
    return paths if order is None else [paths[at] for at in order]


def warn_of_gaps(paths: list[Path]) -> None:
    """For ordered slices, which must be evenly spaced."""
    if len(numbers := _numbers(paths)) == 1 and (steps := np.diff(numbers[0])).max() > 1.75 * steps.min():
        before, after = paths[steps.argmax()], paths[steps.argmax() + 1]
        warn(
            f"The numbers of the slices in {str(before.parent)!r} jump from {before.name} to {after.name}. "
            "They are stacked without a gap. Check that none is missing."
        )


def _says_angle(paths: list[Path]) -> bool:
    """Of the first number that changes. In scan_360deg_001, that is a counter."""
    names = [each.name.casefold() for each in paths]
    shared = os.path.commonprefix(names)  # noqa: RUF071
    before = re.search(r"(angle|theta)[-_= ]*[\d.]*$", shared)
    return bool(before or re.match(r"[-+m]?[\d.,p]*[_ ]?(deg|°)", names[0][len(shared) :]))


def _matched(named: Array, wanted: Array, slack: float) -> Array | None:
    """For each wanted angle, the place of its name."""
    order = np.argsort(named, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]
    return order if np.abs(named[order] - wanted).max() <= slack else None


def _numbers(paths: Sequence[Path]) -> list[Array]:
    """The values of each number that changes from name to name. None do, unless the names are otherwise alike."""
    names = [re.sub(r"\.tiff?$", "", each.name.casefold()).replace("−", "-") for each in paths]
    if len(forms := {tuple(_NUMBER.split(name)[::4]) for name in names}) != 1:
        return []
    places = zip(*(_NUMBER.findall(name) for name in names), strict=True)
    start, *between = forms.pop()
    texts = [start or "_", *(text or "0" for text in between)]  # where there is none: the name's start, or a digit
    columns = [each for before, place in zip(texts, places, strict=False) for each in _read(before, place)]
    return [each for each in columns if np.ptp(each)]


def _read(before: str, place: Sequence[tuple[str, str, str]]) -> list[Array]:
    """One place in all the names, after the text `before`. It gives two numbers if its point only parts them."""
    signs, wholes, decimals = zip(*place, strict=True)
    values = np.array([float(f"{whole}.{part}") for whole, part in zip(wholes, decimals, strict=True)])
    if all(decimals):
        first, second = np.array(wholes, float), np.array(decimals, float)
        widths = set(map(len, decimals))
        counts_on = not np.ptp(first) and any(len(part) > min(widths) and part.endswith("0") for part in decimals)
        if counts_on or len(set(values)) < len(set(zip(first, second, strict=True))):  # 1.9, 1.10; or 1.1 and 1.10
            return [first, second]
    dashes = np.array([sign.count("-") + (sign == "m") for sign in signs])
    if np.ptp(dashes):
        return [np.where(dashes > dashes.min(), -values, values)]
    # A dash that every name has parts a word from its number, as in proj-001, unless something else does so already.
    parted = signs[0] == "--" or (signs[0] == "-" and not before[-1].isalnum())
    counter = not any(decimals) and values.min() <= 1 and (np.diff(np.unique(values)) == 1).all()
    return [-values if parted and not counter else values]
