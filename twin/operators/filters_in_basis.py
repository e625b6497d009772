"""What fixtures do to a spectrum, as paths in a basis, which is all that the Compton model's kernels know."""

import numpy as np

from twin.base.arrays import Array, ratio
from twin.hardware.rig import Rig
from twin.physics.attenuation_basis import AttenuationBasis

_ENERGIES = 24
_DEEPEST = 8.0  # the optical depth up to which a spectrum hardens further


class FiltersInBasis:
    """The paths give a spectrum its slope. A factor then makes the number of its photons right, K edges and all."""

    def __init__(self, rig: Rig, energies: Array, photons: Array, basis: AttenuationBasis) -> None:
        picks = np.searchsorted(photons.cumsum() / photons.sum(), (np.arange(_ENERGIES) + 0.5) / _ENERGIES)
        picks, counts = np.unique(picks, return_counts=True)
        self._rig, self._weights, self._functions = rig, counts / _ENERGIES, basis.functions(energies[picks])
        self._rates = rig.obstacles.attenuation(energies[picks])[1:]
        # The soft photons' steep attenuation would set the fit, though few of them pass.
        self._slopes = np.array(
            [
                basis.fitted(energies[picks], self._weights / (each + 1e-300) ** 2, each)[1:]
                if each.any()
                else np.zeros(len(basis))
                for each in self._rates
            ]
        )

    def along(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """For rays in the scanner's frame: the share of the photons that passes, and the paths (…, functions)."""
        lengths = self._rig.obstacles.lengths(starts, ends)
        depths = lengths @ self._rates
        capped = lengths * np.minimum(ratio(_DEEPEST, depths.mean(axis=-1, keepdims=True)), 1)
        return np.exp(-depths) @ self._weights, capped @ self._slopes

    def per_passing(self, paths: Array) -> Array:
        """The factor that takes back what these paths do to the number of photons."""
        return 1 / (np.exp(-np.clip(paths @ self._functions, -50, 50)) @ self._weights)
