"""What the scatter detector reads from each body, for each cell of its profile, with attenuation on both legs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scanners.bragg import _bodies
from scanners.bragg.ellipses import Simple
from scanners.bragg.portal import Portal
from scanners.bragg.shadows import Body, attenuation_of, basis, rays_between
from twin.kit import HC, Array, evenly_spread, map_threads

_CANDIDATES = 60_000
_AIR_STEP = 0.01  # 1/Å


class Scatterer(NamedTuple):
    """A body whose profile has `cells` values, `step` apart in q, and is sampled at so many `points`."""

    body: int
    step: float
    cells: int
    points: int


class LineResponse:
    """One row of the detector at one position of the belt. Bodies are taken not to change with z near the fan."""

    def __init__(self, portal: Portal, line: float, bodies: list[Body], channels: Array) -> None:
        self.portal, self.line, self.bodies = portal, line, bodies
        mixing = portal.mixing[:, channels]
        # Softer photons reach these channels only through a response's far tail.
        used = (portal.energies > portal.channel_energies[channels].min() - 2) & mixing.any(axis=1)
        self.energies = portal.energies[used]
        self._mixing = sparse.csr_array(
            (mixing[used] * (mixing[used] > 1e-4 * mixing.max(axis=0))).T.astype(np.float32)
        )
        self._attenuation = np.array([attenuation_of(body, self.energies) for body in bodies], np.float32)
        self._medium = portal.scanner.medium.attenuation(self.energies).astype(np.float32)

    def _passing(self, rays: Array, stretch: float = 1.0, energies: slice = slice(None)) -> Array:
        lengths = np.stack([body.chords(rays) for body in self.bodies], axis=-1).astype(np.float32)
        depth = lengths @ self._attenuation[:, energies]
        if self._medium.any():
            depth += np.linalg.norm(rays[..., 2:] - rays[..., :2], axis=-1)[..., None] * self._medium[energies]
        # The upper limit keeps products of two legs out of the slow, subnormal floats.
        return np.exp(-np.clip(depth * np.float32(stretch), 0, 30))

    def _points(self, scatterer: Scatterer) -> tuple[Array, Array, Array]:
        """x, y, and the accepted area that each stands for. They crowd where photons get through."""
        portal, body, reach = self.portal, self.bodies[scatterer.body], self.portal.line_reach(self.line)
        low, high = body.box.copy()
        low[1], high[1] = max(low[1], self.line - reach), min(high[1], self.line + reach)
        x, y = (low + evenly_spread(_CANDIDATES, 2) * (high - low)).T
        areas = body.holds(x, y) * portal.acceptance(self.line, y) * max(np.prod(high - low), 0) / _CANDIDATES
        for later in self.bodies[scatterer.body + 1 :]:
            areas *= 1 - later.holds(x, y)
        if not (areas > 0).any():
            return np.zeros(0), np.zeros(0), np.zeros(0)
        x, y, areas = (each[areas > 0] for each in (x, y, areas))
        order = np.lexsort((y, np.round(x / (high - low)[0] * 100)))
        x, y, areas = x[order], y[order], areas[order]
        starts = np.linspace(portal.source_x.min(), portal.source_x.max(), 9)
        ends = starts + (x[:, None] - starts) * ((portal.pixel_y - portal.source_y) / (y[:, None] - portal.source_y))
        through = self._passing(rays_between(starts, portal.source_y, ends, portal.pixel_y), energies=slice(-1, None))
        worth = np.sqrt(through.mean(axis=(1, 2)))
        below = np.cumsum(areas * worth)
        chosen = np.searchsorted(below, (np.arange(scatterer.points) + 0.5) / scatterer.points * below[-1])
        return x[chosen], y[chosen], below[-1] / scatterer.points / worth[chosen]

    def blocks(self, scatterer: Scatterer) -> Iterator[sparse.csr_array]:
        """For each source, the counts (channels × columns, cells) that a unit of each cell gives."""
        portal, (x, y, areas) = self.portal, self._points(scatterer)
        offsets = ((evenly_spread(len(x), 1)[:, 0] + 0.5) % 1 - 0.5) * portal.pixel_width
        incoming, outgoing = portal.incoming(x, y), portal.outgoing(x, y, offsets).transpose(2, 1, 0)
        leaving = self._passing(
            rays_between(x, y, portal.pixel_x[:, None] + offsets, portal.pixel_y), np.hypot(1, portal.blind.slope)
        )
        leaving *= outgoing[..., 2:].astype(np.float32)
        if len(x):
            leaving *= portal.past_hardware_out(self.line, x, y, self.energies).swapaxes(0, 1)
        passing = portal.past_hardware_in(x, y, self.energies) if len(x) else np.ones((1, 1, 1), np.float32)
        passing = np.broadcast_to(passing, (len(x), len(portal.source_x), passing.shape[2]))
        outgoing, per_cell = np.ascontiguousarray(outgoing[..., :2]), self.energies / HC / scatterer.step

        def block(source: int) -> sparse.csr_array:
            arriving = self._passing(rays_between(portal.source_x[source], portal.source_y, x, y))
            arriving *= (incoming[2, :, source] * areas)[:, None].astype(np.float32) * passing[:, source]
            # One more cell takes what lies past the last.
            out = np.zeros((len(outgoing), len(self.energies), scatterer.cells + 1), np.float32)
            _bodies.deposit(incoming[:2, :, source].T.copy(), arriving, outgoing, leaving, per_cell, out)
            by_energy = out[..., :-1].transpose(1, 0, 2).reshape(len(self.energies), -1)
            dense = (self._mixing @ by_energy).reshape(-1, scatterer.cells)
            filled = np.flatnonzero(dense > 0)  # several times faster than scipy's own conversion
            starts = np.searchsorted(filled, np.arange(len(dense) + 1) * scatterer.cells).astype(np.int32)
            return sparse.csr_array(
                (dense.ravel()[filled], (filled % scatterer.cells).astype(np.int32), starts), dense.shape
            )

        return map_threads(block, range(len(portal.source_x)))


def air_counts(portal: Portal, line: float, bodies: list[Body], channels: Array, points: int) -> Array:
    """What the air round the bodies scatters into one row, as (sources, columns, channels)."""
    medium = portal.scanner.medium
    if medium.density == 0:
        return np.zeros(len(portal.source_x))
    center, radius = portal.scanner.enclosing_ball(np.zeros((2, 3)))
    # A body that adds nothing, since the air's attenuation is counted already.
    world = Simple(True, np.array([*center[:2], radius, radius, 0]), np.zeros(len(basis())))
    q = np.arange(0, portal.energies[-1] / HC, _AIR_STEP)
    profile = (medium.coherent_profile(q) + medium.incoherent_profile(q)).astype(np.float32)
    blocks = LineResponse(portal, line, [world, *bodies], channels).blocks(Scatterer(0, _AIR_STEP, len(q), points))
    return np.array([(block @ profile).reshape(len(channels), -1).T for block in blocks])
