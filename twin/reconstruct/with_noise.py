"""Any method's maps, each with the noise that is to be expected in it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting, to_plain
from twin.base.errors import collected_warnings
from twin.base.given import Named
from twin.data.measurement import Measurement
from twin.models.problem import Iterates, Problem
from twin.reconstruct import noise
from twin.reconstruct.fbp.method import FBP
from twin.reconstruct.reconstructor import Iteration, Reconstructor, reconstructor
from twin.reconstruct.result import Reconstruction
from twin.scene.grid import Grid

_NOT_LINEAR = {"effective_atomic_number"}  # its noise beside an object would swamp that within


class WithNoise(Reconstructor):
    """Another method's maps, and the standard deviation of each one's voxels: `I_noise` for `I`, and so on.

    The method is run again on the readings with fresh draws of the detector's noise. Nothing of the object is known.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> result = twin.WithNoise("fbp", draws=2).reconstruct(scan)
        >>> "compton_noise" in result.maps
        True
    """

    method: Named[Reconstructor] = setting(default=FBP(), doc="A reconstructor, or the name of one.", kw_only=False)
    draws: int = setting(default=8, doc="Fresh draws of the noise. Each costs one more reconstruction.", least=2)
    window: int = setting(
        default=noise.WINDOW, doc="The variance is averaged over a square of so many voxels across.", least=1
    )
    seed: int = setting(default=0, doc="The seed of the draws.", least=0)

    if not TYPE_CHECKING:  # checkers take the arguments from the settings

        def __init__(self, method: Any = "fbp", **settings: Any) -> None:
            super().__init__(method=reconstructor(method) if isinstance(method, str) else method, **settings)

    def problem(self, scan: Measurement, grid: Grid) -> Problem:
        return self.method.problem(scan, grid)

    def solve(self, problem: Problem) -> Array | Iterates:
        return self.method.solve(problem)

    def reconstruct(
        self, scan: Measurement, grid: Grid | None = None, *, callback: Callable[[Iteration], Any] | None = None
    ) -> Reconstruction:
        """If a callback ends the iterations, the draws get as many."""
        common = {field.name: field.default for field in attrs.fields(Reconstructor)}  # type: ignore[arg-type]
        given = {name: own for name, usual in common.items() if (own := getattr(self, name)) != usual}
        method = self.method.with_changes(given | {"predict_noise": False})
        result = method.reconstruct(scan, grid, callback=callback)
        steps, dims = result.history.sizes.get("iteration", np.inf), result.grid.dims
        names = [str(name) for name, image in result.maps.items() if image.dims == dims and name not in _NOT_LINEAR]
        redrawn = (
            method.reconstruct(drawn, grid, callback=lambda step: step.number >= steps).maps
            for drawn in noise.drawn_scans(scan, self.draws, self.seed)
        )
        with collected_warnings():  # they would be those of the first run again
            maps = noise.with_deviations(result.maps, result.grid, names, redrawn, self.window)
        # The result says which corrections it had, since its Hounsfield scale goes by that.
        as_run = self.with_changes({name: getattr(method, name) for name in common if name != "predict_noise"})
        return attrs.evolve(result, maps=maps, method=to_plain(as_run))
