"""What authors of parts, operators, models, engines and kernels need, beside `twin` itself.

The packages `scanners` and `phantoms` are written with nothing else. Like `twin`'s names, these keep working for good.
"""

from twin.base import simd
from twin.base.arrays import Array, real_array
from twin.base.component import Component, convert
from twin.base.errors import collected_warnings, warn
from twin.base.kernels import in_parallel, index, inline, kernel, map_threads, thread_count
from twin.base.limits import require_memory
from twin.base.promises import public
from twin.base.seeds import checked_seed
from twin.base.sequences import evenly_spread
from twin.design.naming import PeakView
from twin.engines.engine import Engine
from twin.hardware.detectors.collimators import DetectorCollimator, Plates
from twin.hardware.detectors.layouts import PixelFaces, PixelLayout
from twin.hardware.rig import Rig
from twin.loading.samples import sample
from twin.models.compton.nonlinear import compton_problem
from twin.models.problem import Iterates
from twin.operators.operator import Operator
from twin.physics.atoms import compton_shift
from twin.physics.attenuation_basis import TWO_EFFECTS
from twin.physics.constants import ELECTRON_ENERGY, HC
from twin.physics.libraries import library
from twin.reconstruct.differences import Differences

__all__ = [  # noqa: RUF022 - in groups
    # Parts, and anything else with settings
    "Component",
    "convert",
    "public",
    "Rig",
    "PixelLayout",
    "PixelFaces",
    "DetectorCollimator",
    "Plates",
    "sample",
    # Operators, models and engines
    "Operator",
    "Engine",
    # Reconstructors
    "Iterates",
    "Differences",
    "compton_problem",
    "PeakView",
    # Kernels
    "kernel",
    "inline",
    "index",
    "in_parallel",
    "map_threads",
    "thread_count",
    "simd",
    # Physics
    "HC",
    "ELECTRON_ENERGY",
    "compton_shift",
    "TWO_EFFECTS",
    "library",
    # Numbers that come in, and what is said of them
    "Array",
    "real_array",
    "checked_seed",
    "evenly_spread",
    "require_memory",
    "warn",
    "collected_warnings",
]
