"""What a Bragg scanner's readings say about an object."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import twin
from scanners.bragg.portal import Portal, local_mean
from scanners.bragg.transform import BraggTransform
from twin.kit import Array, Rig, require_memory


class BraggModel(twin.Model):
    """The Bragg transform of the coherent profiles. It knows no attenuation, so it explains the dimmed profiles.

    Examples:
        >>> import scanners.bragg
        >>> model = scanners.bragg.BraggModel(q_count=100)
        >>> scanners.bragg_scatter(sources=3, columns=40).with_changes({"model": model}).chosen_model.q_count
        100
    """

    q_max: float = twin.setting(
        default=2.0, doc="The end of the q axis, which starts at 0.", unit="1/Å", above=0, most=70
    )
    q_count: int = twin.setting(default=750, doc="Cells on that axis.", least=16, most=100_000)
    bare: bool = twin.setting(
        default=False, doc="Let the analytic engine give this transform, in place of the physics."
    )

    @property
    def q(self) -> Array:
        return np.arange(self.q_count) * self.q_max / self.q_count

    def reads_scatter(self, detector: twin.Detector) -> bool:
        """Beside the direct beam, the scatter on an open detector is a ten-thousandth."""
        return detector.collimator is not None

    def default_grid(self, scanner: Rig) -> twin.Grid:
        return Portal(scanner).grid

    def system_matrix(self, scanner: Rig, grid: twin.Grid, at: Any) -> BraggTransform:
        return BraggTransform(Portal(scanner), grid, self.q)

    def problem(self, scan: twin.Measurement, grid: twin.Grid) -> twin.Problem:
        require_memory(
            40.0 * self.q_count * grid.size, f"An image of {self.q_count} q on {grid.shape}", "Use fewer of either."
        )
        operator = self.system_matrix(scan.scanner, grid, None)
        counts, usable = operator.portal.counts(scan)
        # Neighbours give a steadier variance than a small count does itself.
        variance = np.maximum(local_mean(counts, usable, 3), 0.1 * min(counts.mean(), 1))
        return twin.Problem(
            operator=operator,
            data=counts.reshape(-1, 1).astype(np.float32),
            variance=variance.reshape(-1, 1).astype(np.float32),
            mask=usable.ravel(),
            grid=grid,
            maps=("scatter",),
            q=self.q,
        )

    def ideal_readings(self, scanner: Rig, phantom: twin.Phantom) -> Mapping[str, Array] | None:
        if not self.bare:
            return None
        if len(scanner.detectors) > 1:
            raise twin.SettingError("The bare transform feeds only the scatter detector. Use bragg_scatter(bare=True).")
        operator = self.system_matrix(scanner, self.chosen_grid(scanner), None)
        detector = operator.portal.detector
        readings = operator @ phantom.scatter(operator.grid, self.q).values.ravel()
        tallies = readings.reshape(-1, detector.layout.count, detector.chain.channel_count)
        return {detector.name: tallies * detector.chain.pixel_map.gain[:, None]}
