"""One small experiment for each modality. Presets are found by name, since the framework does not import them."""

from typing import Any

from twin.engines.engine import Engine
from twin.loading import recipes
from twin.loading.exhibits import Exhibit
from twin.scanner import Scanner
from twin.scene.phantom import Phantom

# For each scanner, its phantom and changes as for --set. They bring the work down to seconds.
SAMPLES: dict[str, tuple[str, dict[str, Any]]] = {
    "dual_energy_ct": ("luggage", {"views": 180, "columns": 256, "phantom.seed": 1}),
    "limited_view_compton": (
        "three_targets",
        {
            "sources": 4,
            "motion.steps": 35,
            "motion.step_deg": 0.7,
            "detectors.layout.groups": 16,
            "detectors.response.bins": 8,
            "grid.shape": (30, 40),
            "grid.spacing": 8.0,
            "engine.scatter_points": 64,
        },
    ),
    "translational_compton": ("derenzo", {"pixels": 96, "gap": 20.0, "phantom.size": 96.0}),
    "bragg_scatter": (
        "parcel",
        {"sources": 7, "columns": 200, "phantom.radii": (4.5, 10.0), "engine.scatter_points": 16384},
    ),
    "diffraction_imaging": (
        "two_bottles",
        {
            "length": 90.0,
            "sources": 8,
            "mas": 40.0,
            "voxels": "standard",
            "model.samples": 256,
            "engine.scatter_points": 512,
        },
    ),
}


def set_up(name: str) -> tuple[Scanner, Phantom, Engine]:
    phantom_name, words = SAMPLES[name]
    return recipes.set_up(name, phantom_name, "analytic", words)


def sample(name: str) -> Exhibit:
    """Acquired and reconstructed anew, by the preset's own method."""
    scanner, phantom, engine = set_up(name)
    scan = scanner.acquire(phantom, engine, seed=0)
    return Exhibit(SAMPLES[name][0], scanner, phantom, scan, scanner.reconstructor().reconstruct(scan))
