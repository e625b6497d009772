"""Digital twins of X-ray scanners. The names in `__all__` are the public interface."""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from twin.base.cluster import cluster
    from twin.base.component import setting
    from twin.base.errors import DataError, FileError, SettingError, TooLargeError, TwinError, TwinWarning
    from twin.data.measurement import Measurement
    from twin.design.calibration import calibrate
    from twin.design.merit.estimate import Estimate
    from twin.design.merit.image_quality import ImageQuality
    from twin.design.merit.prediction import Prediction
    from twin.design.naming import name_material
    from twin.design.scores import score
    from twin.design.studies.results import StudyResults
    from twin.design.studies.study import Study
    from twin.engines.analytic import Analytic
    from twin.engines.monte_carlo.engine import MonteCarlo
    from twin.hardware.detectors.collimators import AntiScatterGrid, Slit
    from twin.hardware.detectors.counters import BinnedCounter, MeasuredResponse
    from twin.hardware.detectors.detector import Detector, PixelFaults
    from twin.hardware.detectors.layouts import Arc, FreePixels, Panel
    from twin.hardware.detectors.responses import EnergyIntegrating, IdealCounter, Response, Sandwich, response
    from twin.hardware.detectors.sensors import Sensor
    from twin.hardware.motion import Belt, Poses, Rotation, Sweep, SwitchedSources, Together
    from twin.hardware.sources.collimators import (
        Collimator,
        ConeBeam,
        FanBeam,
        ParallelBeam,
        PencilBeam,
        RectangularBeam,
    )
    from twin.hardware.sources.source import BowTie, Source
    from twin.loading import load
    from twin.loading.rotation_axis import find_axis
    from twin.models.coherent.list_mode import ListMode
    from twin.models.coherent.model import CoherentScatter
    from twin.models.compton.model import ComptonScatter
    from twin.models.model import Model, Transmission
    from twin.models.problem import Problem
    from twin.physics.crystals import MeasuredPattern, Powder
    from twin.physics.liquids import FormFactor
    from twin.physics.materials import Material
    from twin.physics.spectra import Spectrum
    from twin.physics.structure import IndependentAtoms
    from twin.reconstruct.algebraic import CGLS, MLEM, SIRT
    from twin.reconstruct.fbp.method import FBP
    from twin.reconstruct.joint import Joint
    from twin.reconstruct.mbir import MBIR, BackProjection
    from twin.reconstruct.reconstructor import Reconstructor, reconstructor
    from twin.reconstruct.result import Reconstruction
    from twin.reconstruct.spde import SPDE
    from twin.reconstruct.total_variation import TV
    from twin.scanner import Scanner
    from twin.scene.grid import Grid
    from twin.scene.phantom import Phantom
    from twin.scene.shapes import Box, Cylinder, Ellipsoid, Sphere, Voxels
    from twin.viewer import view

# The same names again, loaded at first use, so that `twin --help` does not wait for numba.
_PUBLIC = {
    "base.cluster": "cluster",
    "base.component": "setting",
    "base.errors": "DataError FileError SettingError TooLargeError TwinError TwinWarning",
    "design.calibration": "calibrate",
    "design.merit.estimate": "Estimate",
    "design.merit.image_quality": "ImageQuality",
    "design.merit.prediction": "Prediction",
    "design.naming": "name_material",
    "design.scores": "score",
    "design.studies.results": "StudyResults",
    "design.studies.study": "Study",
    "engines.analytic": "Analytic",
    "engines.monte_carlo.engine": "MonteCarlo",
    "hardware.sources.collimators": "Collimator ConeBeam FanBeam ParallelBeam PencilBeam RectangularBeam",
    "hardware.detectors.counters": "BinnedCounter MeasuredResponse",
    "hardware.detectors.collimators": "AntiScatterGrid Slit",
    "hardware.detectors.detector": "Detector PixelFaults",
    "hardware.detectors.layouts": "Arc FreePixels Panel",
    "hardware.motion": "Belt Poses Rotation Sweep SwitchedSources Together",
    "hardware.detectors.presets": "response",
    "hardware.detectors.responses": "EnergyIntegrating IdealCounter Response Sandwich",
    "hardware.detectors.sensors": "Sensor",
    "hardware.sources.source": "BowTie Source",
    "loading": "load",
    "loading.rotation_axis": "find_axis",
    "data.measurement": "Measurement",
    "physics.crystals": "MeasuredPattern Powder",
    "physics.liquids": "FormFactor",
    "physics.materials": "Material",
    "physics.spectra": "Spectrum",
    "physics.structure": "IndependentAtoms",
    "reconstruct.algebraic": "CGLS MLEM SIRT",
    "reconstruct.reconstructor": "Reconstructor reconstructor",
    "models.coherent.model": "CoherentScatter",
    "models.compton.model": "ComptonScatter",
    "reconstruct.fbp.method": "FBP",
    "reconstruct.joint": "Joint",
    "models.coherent.list_mode": "ListMode",
    "reconstruct.mbir": "BackProjection MBIR",
    "models.model": "Model Transmission",
    "models.problem": "Problem",
    "reconstruct.result": "Reconstruction",
    "reconstruct.spde": "SPDE",
    "reconstruct.total_variation": "TV",
    "scanner": "Scanner",
    "scene.grid": "Grid",
    "scene.phantom": "Phantom",
    "scene.shapes": "Box Cylinder Ellipsoid Sphere Voxels",
    "viewer": "view",
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'twin' has no attribute {name!r}")
    # All at once: a file may name any component, and only an imported class can be found.
    for public, module in _MODULE_OF.items():
        globals()[public] = getattr(import_module(f"twin.{module}"), public)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
