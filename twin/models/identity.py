"""What a region of a result is found to be made of."""

from typing import NamedTuple

from twin.base.promises import public


@public("misfit misfits name photons poorly_fitted rivals scale")
class Identity(NamedTuple):
    """`name` is "unknown" if the region is poorly fitted. `misfits` holds every candidate's, best first."""

    name: str
    poorly_fitted: bool
    misfit: float  # the best candidate's relative error over the spectrum, beyond the noise
    scale: float  # the region's strength over that candidate's
    photons: float
    misfits: dict[str, float]
    rivals: tuple[str, ...]  # other candidates that so few photons cannot rule out
