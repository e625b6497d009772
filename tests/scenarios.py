"""Small CTSimU scenarios. The source is at the origin, the stage 100 mm along x, and the detector at 200 mm."""

import json

import numpy as np
import trimesh

import twin

ROWS, COLUMNS, PITCH_U, PITCH_V = 24, 32, 2.0, 2.5


def value(number, unit=None, *drifts):
    return {
        "value": number,
        "unit": unit,
        "drifts": [each if isinstance(each, dict) else {"value": each} for each in drifts],
    }


def vector(names, *components):
    return dict(zip(names, components, strict=True))


def turn(axis, degrees, *drifts, pivot=None):
    return {"type": "rotation", "axis": axis, "amount": value(degrees, "deg", *drifts), "pivot": pivot}


def shift(axis, length, *drifts):
    return {"type": "translation", "axis": axis, "amount": value(length, "mm", *drifts)}


def layer(material, thickness):
    return {"material_id": material, "thickness": value(thickness, "mm")}


def sample(names, *center, file="bead.stl", **more):
    position = {
        "center": vector(names, *center),
        "vector_r": vector(names, 1, 0, 0),
        "vector_t": vector(names, 0, 0, 1),
    }
    return {"file": file, "unit": "mm", "material_id": "light", "position": position, **more}


def _part(x, u, w):
    return {"center": vector("xyz", x, 0, 0), "vector_u": vector("xyz", *u), "vector_w": vector("xyz", *w)}


def _material(name, density, **shares):
    parts = [{"formula": {"value": formula}, "mass_fraction": {"value": share}} for formula, share in shares.items()]
    return {"id": name, "density": value(density, "g/cm^3"), "composition": parts}


def written(folder, changes=()):
    """A change's path is like "samples.0.unit". The meshes lie far off their files' origins, which must not matter."""
    content = {
        "file": {"file_type": "CTSimU Scenario", "file_format_version": {"major": 1, "minor": 2}},
        "geometry": {
            "source": _part(0, (0, -1, 0), (1, 0, 0)),
            "stage": _part(100, (1, 0, 0), (0, 0, 1)),
            "detector": _part(200, (0, -1, 0), (1, 0, 0)),
        },
        "detector": {
            "rows": ROWS,
            "columns": COLUMNS,
            "pixel_pitch": {"u": value(PITCH_U, "mm"), "v": value(PITCH_V * 1000, "um")},
            "integration_time": value(500, "ms"),
            "gray_value": {"imax": 50000, "imin": 0},
        },
        "source": {"voltage": value(60, "kV"), "current": value(100, "uA"), "spectrum": {"monochromatic": True}},
        "samples": [sample("uvw", 6, 3, 4)],
        "acquisition": {"start_angle": value(0, "deg"), "stop_angle": value(360, "deg"), "number_of_projections": 4},
        "materials": [_material("light", 0.05, C=1), _material("Al", 2.7, Al=1), _material("mix", 4, Cu=1, SiO2=3)],
    }
    for path, new in dict(changes).items():
        *steps, last = (int(step) if step.isdigit() else step for step in path.split("."))
        group = content
        for step in steps:
            group = group[step] if isinstance(step, int) else group.setdefault(step, {})
        group[last] = new
    trimesh.creation.icosphere(2, 3.0).apply_translation((40, -7, 9)).export(folder / "bead.stl")
    trimesh.creation.box((1, 1, 1)).apply_translation((5, 5, 5)).export(folder / "cube.stl")
    (path := folder / "scenario.json").write_text(json.dumps(content, indent=1))
    return path


def read(folder, changes=()):
    return twin.Scenario.read(written(folder, changes))


def centroids(depths):
    """Of pictures (frames, rows, columns), in mm along u and v from the middle."""
    u, v = (np.arange(COLUMNS) - (COLUMNS - 1) / 2) * PITCH_U, (np.arange(ROWS) - (ROWS - 1) / 2) * PITCH_V
    return np.column_stack([depths.sum(axis=1) @ u, depths.sum(axis=2) @ v]) / depths.sum(axis=(1, 2))[:, None]


def depths(scenario):
    return -np.log(scenario.images(noise=False) / scenario.flat_field(noise=False))
