"""A whole scenario: its limits, its settings by frame, and what it states that nothing here follows."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from twin.base.errors import FileError, TooLargeError
from twin.formats.ctsimu.fields import Document, Field
from twin.formats.ctsimu.placement import placement_of
from twin.formats.ctsimu.settings import Optics, Readout, acquisition_of, optics_of, readout_of

MOST_FRAMES, MOST_READINGS = 10**5, 10**11
_NEWEST = 1, 2


class Description:
    def __init__(self, path: Path) -> None:
        self._document = document = Document(path)
        root = document.root()
        is_newer = _version(root["file"]) > _NEWEST
        self.name = root["file"]["name"].text() or path.stem
        if (frames := root["acquisition"]["number_of_projections"].count()) > MOST_FRAMES:
            raise TooLargeError(f"It has {frames:,} frames, and a scenario may have {MOST_FRAMES:,} frames.")
        document.frames = self.frames = frames  # before any other field is read, since drifts are spread over them
        _require_few_enough_pixels(root["detector"], frames)
        self._first = optics_of(root), readout_of(root)
        self.drifting_settings = document.drifting
        self.acquisition, self.placement = acquisition_of(root), placement_of(root)
        self.untold = sorted(document.untold)
        self.not_modelled = [*self._without_effect(root), *document.unread()]
        if is_newer:
            self.not_modelled.append(f"whatever is new after version {_NEWEST[0]}.{_NEWEST[1]} of the format")

    def optics(self, frame: int) -> Optics:
        return optics_of(self._document.root(frame)) if frame and self.drifting_settings else self._first[0]

    def readout(self, frame: int) -> Readout:
        return readout_of(self._document.root(frame)) if frame and self.drifting_settings else self._first[1]

    def _without_effect(self, root: Field) -> Iterator[str]:
        """Known fields that are left out, where their values would matter."""
        optics, detector, acquisition = self._first[0], root["detector"], root["acquisition"]
        for field in root["environment"]["temperature"], detector["gain"], detector["dead_time"]:
            field.pass_over()
        acquisition["scan_speed"].pass_over()
        for group in "window", "filters":  # they act only by what they scatter back
            detector[group]["rear"].pass_over()
        if (scattering := acquisition["scattering"]).flag():
            yield scattering.path
        parts = self.placement.source, self.placement.detector, self.placement.stage, *self.placement.samples
        mode = acquisition["scan_mode"]
        if mode.choice(("stop+go", "continuous"), "stop+go") == "continuous" and any(
            np.ptp(poses, axis=0).any() for poses in parts
        ):
            yield f"{mode.path} (each frame is taken at rest)"
        if (divergence := root["geometry"]["source"]["beam_divergence"]).pass_over() and optics.parallel:
            yield divergence.path
        if not optics.panel.scintillator and detector["scintillator"]["thickness"].number("length", 0):
            yield "detector.scintillator (the detector's type is ideal)"
        if (grey := detector["gray_value"])["factor"].optional("factor") and grey["offset"].is_null:
            yield "detector.gray_value.factor (it has no offset)"
        grey["offset"].pass_over()


def _version(file: Field) -> tuple[int, int]:
    file.pass_over()
    if (kind := file["file_type"].text() or file["file_format_type"].text()) != "CTSimU Scenario":
        raise FileError(f'It is no CTSimU scenario: file.file_type must be "CTSimU Scenario", and is {kind or None!r}.')
    version = file["file_format_version"]
    major, minor = version["major"].count(least=0), version["minor"].count(0, least=0)
    if major != _NEWEST[0]:
        version.refuse(f"is {major}.{minor}, and only versions 1.x of the format can be read.")
    return major, minor


def _require_few_enough_pixels(detector: Field, frames: int) -> None:
    if frames * (pixels := detector["rows"].count() * detector["columns"].count()) > MOST_READINGS:
        raise TooLargeError(
            f"It has {frames:,} frames of {pixels:,} pixels, and a scenario may have {MOST_READINGS:,} pixels in all."
        )
