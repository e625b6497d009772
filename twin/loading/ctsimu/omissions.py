"""What a scenario's `images` have, and one scanner with one phantom has not."""

from collections.abc import Iterator

from twin.loading.ctsimu.scene import Scene

_ONLY_OF_GREY_VALUES = "detector.gray_value.", "detector.noise.", "detector.bad_pixel_map", "detector.image_lag"


def of_scanner(scene: Scene) -> Iterator[str]:
    description = scene.description
    readout, panel = description.readout(0), description.optics(0).panel
    for path in description.drifting_settings:
        if not path.startswith(_ONLY_OF_GREY_VALUES) and (scene.has_fixed_samples or not path.startswith("samples.")):
            yield f"the drift of {path}"
    if scene.source_moves:
        yield "the source's motion against the detector"
    if readout.snr or readout.snr_curve:
        yield "detector.noise (its own noise is that of the tube's photons)"
    stated = {
        "detector.image_lag": readout.lag or "detector.image_lag" in description.drifting_settings,
        "detector.bad_pixel_map": readout.bad_pixels,
        "detector.gray_value.intensity_characteristics_file": readout.characteristic,
        "detector.gray_value.efficiency_characteristics_file": panel.efficiency,
        "acquisition.pixel_binning": description.acquisition.binning != (1, 1),
    }
    yield from (path for path, value in stated.items() if value)


def of_phantom(scene: Scene) -> Iterator[str]:
    for path in scene.description.drifting_settings:
        if path.startswith(("samples.", "materials.")):
            yield f"the drift of {path}"
    for at in scene.moving_samples:
        yield f"the motion of sample {scene.description.optics(0).samples[at].name!r} against the stage"
