"""The scanner and the phantom that stand for some of a scenario's frames.

The phantom's frame is the stage's. The scanner's is fixed to the detector, and starts as the stage's at the angle 0.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twin.base import frames
from twin.base.arrays import Array
from twin.formats import meshes
from twin.formats.ctsimu.description import Description
from twin.formats.ctsimu.settings import Sample
from twin.loading.ctsimu import panel
from twin.loading.ctsimu.poses import alike, motion_through, seen_from, turns_deg
from twin.loading.ctsimu.substances import material_of, world_of
from twin.loading.ctsimu.tube import source_of
from twin.scanner import Scanner
from twin.scene.mesh import Mesh
from twin.scene.phantom import Phantom

_KEPT_MESHES = 64


class Scene:
    def __init__(self, description: Description) -> None:
        self.description, placed = description, description.placement
        start = frames.chained(placed.stage[0], frames.poses(frames.about(frames.Z, -placed.stage_angles_deg[:1]))[0])
        self._detector = seen_from(start, placed.detector[0])
        gantry = frames.chained(placed.detector, seen_from(placed.detector[0], start))
        self._poses, self._source = seen_from(placed.stage, gantry), seen_from(gantry, placed.source)
        self._is_fixture, self._samples = [], []
        for poses in placed.samples:
            on_stage, on_gantry = seen_from(placed.stage, poses), seen_from(gantry, poses)
            self._is_fixture.append(alike(on_gantry, on_gantry[0]) and not alike(on_stage, on_stage[0]))
            self._samples.append(on_gantry if self._is_fixture[-1] else on_stage)
        self._surfaces: dict[Path, Any] = {}

    @property
    def has_fixed_samples(self) -> bool:
        return any(self._is_fixture)

    @property
    def source_moves(self) -> bool:
        """Against the detector."""
        return not alike(self._source, self._source[0])

    @property
    def moving_samples(self) -> list[int]:
        """Those that move against both the stage and the detector."""
        return [at for at, poses in enumerate(self._samples) if not alike(poses, poses[0])]

    def runs(self, wanted: Sequence[int], longest: int) -> Iterator[list[int]]:
        """The frames in turn, in groups that one scanner and one phantom give exactly."""
        run: list[int] = []
        optics, parts = None, (self._source, *self._samples)
        for frame in wanted:
            before, optics = optics, self.description.optics(frame)
            if run and (len(run) == longest or optics != before or not all(alike(p[frame], p[run[0]]) for p in parts)):
                yield run
                run = []
            run.append(frame)
        yield run

    def scanner(self, run: Sequence[int], mas: float, *, for_images: bool = False, free: bool = False) -> Scanner:
        """The first frame's hardware, in the poses of all. A `free` beam meets no sample.

        For images, a measured efficiency takes the scintillator's place, and is folded into the spectrum.
        """
        optics, source = self.description.optics(run[0]), self._source[run[0]]
        efficiency = optics.panel.efficiency if for_images else None
        sensing = optics.panel._replace(scintillator=()) if efficiency else optics.panel
        fixed = [] if free else self._shapes(run[0], fixtures=True)
        return Scanner(
            name=self.description.name,
            sources=(source_of(optics, source, self._detector, mas, efficiency),),
            detectors=(panel.detector_of(sensing, self._detector, source),),
            fixtures=(*fixed, *panel.plates_of(optics.panel, self._detector, source)),
            motion=motion_through(self._poses[run], self.description.placement.stage_angles_deg[run]),
            world=world_of(optics.environment),
        )

    def check(self) -> None:
        """Read the first frame's files, so that a fault shows now. It builds nothing of the pixels' size."""
        optics = self.description.optics(0)
        source_of(optics, self._source[0], self._detector, 1.0, optics.panel.efficiency)
        panel.detector_of(optics.panel, self._detector, self._source[0])
        panel.plates_of(optics.panel, self._detector, self._source[0])
        world_of(optics.environment)
        for fixtures in False, True:
            self._shapes(0, fixtures=fixtures)

    def phantom(self, frame: int) -> Phantom:
        return Phantom(tuple(self._shapes(frame, fixtures=False)), name=self.description.name)

    def as_pictures(self, readings: Array, frame: int) -> Array:
        return panel.as_pictures(readings, self._detector, self._source[frame])

    def _shapes(self, frame: int, *, fixtures: bool) -> list[Mesh]:
        samples = zip(self.description.optics(frame).samples, self._samples, self._is_fixture, strict=True)
        return [self._mesh(sample, poses[frame]) for sample, poses, is_fixture in samples if is_fixture == fixtures]

    def _mesh(self, sample: Sample, pose: Array) -> Mesh:
        if sample.file not in self._surfaces:
            if len(self._surfaces) >= max(_KEPT_MESHES, len(self._samples)):
                self._surfaces.clear()
            self._surfaces[sample.file] = meshes.read(sample.file, 1.0)
        surface = self._surfaces[sample.file]
        return Mesh(
            vertices=np.multiply(surface.vertices, sample.scale),
            faces=surface.faces,
            material=material_of(sample.substance),
            center=tuple(pose[:, 3]),
            rotation_deg=tuple(turns_deg(pose)),
            label=sample.name,
        )
