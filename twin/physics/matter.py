"""What cross sections and structures need to know of a material, so that they need not import it."""

from collections.abc import Mapping
from typing import Protocol

from twin.base.arrays import Array


class Matter(Protocol):
    """The part of `Material` that does not depend on any order between its atoms."""

    @property
    def name(self) -> str: ...

    @property
    def density(self) -> float: ...

    @property
    def composition(self) -> Mapping[int, float]: ...

    @property
    def atoms(self) -> tuple[Array, Array]: ...

    def independent_profile(self, q: Array) -> Array: ...

    def incoherent_profile(self, q: Array) -> Array: ...
