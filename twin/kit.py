"""What authors of parts, operators, models, engines and kernels need, beside `twin` itself.

The packages `scanners` and `phantoms` are written with nothing else. Like `twin`'s names, these keep working for good.

Each class and function has its own help. These are the constants and the types:

HC: Planck's constant times the speed of light, in keV·Å. A photon's wavelength is HC over its energy.
ELECTRON_ENERGY: the electron's rest energy, in keV.
TWO_EFFECTS: the photoelectric and the Compton function of energy, whose sums stand for a material's attenuation.
Array: the annotation for a NumPy array of any type.
Iterates: the annotation for a `solve` that yields the images, and values to record, after each iteration.

Examples:
    >>> import numpy as np
    >>> from twin import kit
    >>> round(kit.HC / 8.048, 3), round(kit.ELECTRON_ENERGY)  # copper's K line in Å, and keV
    (1.541, 511)
    >>> kit.TWO_EFFECTS.names, kit.TWO_EFFECTS.functions(60).tolist()  # both are 1 at 60 keV
    (('photoelectric', 'compton'), [1.0, 1.0])
    >>> def halvings(images: kit.Array) -> kit.Iterates:
    ...     for step in 1, 2:
    ...         yield images / 2**step, {"step": step}
    >>> [images.tolist() for images, _ in halvings(np.ones(1))]
    [[0.5], [0.25]]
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
