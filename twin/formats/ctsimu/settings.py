"""All of a scenario but its placement, at one frame, in mm, degrees, s, kV, mA and g/cm³. Pairs are (u, v)."""

from pathlib import Path
from typing import NamedTuple

from twin.formats.ctsimu.data_files import RAW_TYPES, PictureFile
from twin.formats.ctsimu.fields import Field


class Substance(NamedTuple):
    name: str
    density: float
    parts: tuple[tuple[str, float], ...]  # formulas, and their shares of the mass


Layers = tuple[tuple[Substance, float], ...]


class Emission(NamedTuple):
    """What the spectrum follows from."""

    file: Path | None
    monochromatic: bool
    voltage: float | None
    target: Substance | None
    foil: float | None  # the thickness of a transmission target
    incidence_deg: float | None
    emission_deg: float | None
    window: Layers
    filters: Layers


class Spot(NamedTuple):
    size: tuple[float, ...]  # (u, v, w)
    sigma: tuple[float, ...]
    picture: PictureFile | None


class Panel(NamedTuple):
    shape: tuple[int, int]  # rows, columns
    pitch: tuple[float, ...]
    front: Layers
    scintillator: Layers  # none or one
    efficiency: Path | None
    resolution: float | None
    mtf: Path | None


class Sample(NamedTuple):
    name: str
    file: Path
    scale: tuple[float, ...]  # from the file's numbers to mm
    substance: Substance


class Optics(NamedTuple):
    """What decides the energy that a pixel gets for each mAs."""

    parallel: bool
    emission: Emission
    spot: Spot
    panel: Panel
    samples: tuple[Sample, ...]
    environment: Substance | None


class Readout(NamedTuple):
    """From that energy to grey values."""

    current: float | None
    integration_time: float | None
    lag: float
    bit_depth: int
    imin: float
    imax: float | None
    linear: tuple[float, float] | None  # the factor in 1/J, and the offset
    characteristic: Path | None
    snr: float | None
    snr_curve: Path | None
    bad_pixels: PictureFile | None

    @property
    def mas(self) -> float:
        return (1.0 if self.current is None else self.current) * (self.integration_time or 1.0)


class Reference(NamedTuple):
    """Dark or flat fields."""

    frames: int  # that are averaged in all
    ideal: bool
    corrects: bool


class Acquisition(NamedTuple):
    averaged: int
    binning: tuple[int, int]
    dark: Reference
    flat: Reference


def optics_of(root: Field) -> Optics:
    substances = _Substances(root["materials"])
    source = root["source"]
    return Optics(
        parallel=root["geometry"]["source"]["type"].choice(("cone", "parallel"), "cone") == "parallel",
        emission=_emission(source, substances),
        spot=_spot(source["spot"]),
        panel=_panel(root["detector"], substances),
        samples=tuple(_sample(each, substances) for each in root["samples"].members()),
        environment=substances.optional(root["environment"]),
    )


def readout_of(root: Field) -> Readout:
    detector = root["detector"]
    grey, noise = detector["gray_value"], detector["noise"]
    factor, offset = grey["factor"].optional("factor"), grey["offset"]
    if (lag := detector["image_lag"].number(default=0)) >= 1:
        detector["image_lag"].refuse(f"must be a share below 1, not {lag:g}.")
    if (bits := detector["bit_depth"].count(0, least=0)) > 64:
        detector["bit_depth"].refuse(f"must be at most 64, not {bits}.")
    imin, imax = grey["imin"].number(default=0), grey["imax"].optional()
    if imax is not None and imax <= imin and not factor:
        grey["imax"].refuse(f"must be above imin, which is {imin:g}.")
    return Readout(
        current=root["source"]["current"].optional("current"),
        integration_time=detector["integration_time"].optional("time", positive=True),
        lag=lag,
        bit_depth=bits,
        imin=imin,
        imax=imax,
        linear=None if offset.is_null or factor is None else (factor, offset.now(offset.track("number"))),
        characteristic=grey["intensity_characteristics_file"].file(),
        snr=noise["snr_at_imax"].optional(positive=True),
        snr_curve=noise["noise_characteristics_file"].file(),
        bad_pixels=_picture(detector["bad_pixel_map"], _shape(detector)),
    )


def acquisition_of(root: Field) -> Acquisition:
    def reference(field: Field) -> Reference:
        frames = max(field["number"].count(1, least=0), 1) * max(field["frame_average"].count(1, least=0), 1)
        return Reference(frames, field["ideal"].flag(), field["correction"].flag())

    acquisition = root["acquisition"]
    binning, (rows, columns) = acquisition["pixel_binning"], _shape(root["detector"])
    if binning["u"].count(1) > columns or binning["v"].count(1) > rows:
        binning.refuse("is larger than the detector.")
    return Acquisition(
        averaged=max(acquisition["frame_average"].count(1, least=0), 1),
        binning=(binning["u"].count(1), binning["v"].count(1)),
        dark=reference(acquisition["dark_field"]),
        flat=reference(acquisition["flat_field"]),
    )


class _Substances:
    def __init__(self, materials: Field) -> None:
        self._by_id: dict[str, Substance] = {}
        for each in materials.members():
            substance = _substance(each)
            if self._by_id.setdefault(substance.name, substance) != substance:
                each.refuse(f"has the id {substance.name!r}, as another material has.")

    def optional(self, owner: Field) -> Substance | None:
        return self.of(owner) if owner["material_id"].text() else None

    def of(self, owner: Field) -> Substance:
        if not (name := owner["material_id"].text()):
            owner["material_id"].refuse("is missing.")
        if name not in self._by_id:
            owner["material_id"].refuse(f"is {name!r}, but the materials are: {', '.join(self._by_id) or 'none'}.")
        return self._by_id[name]

    def layers(self, *lists: Field) -> Layers:
        """Those that hold any matter."""
        found = []
        for layer in (each for field in lists for each in field.members()):
            named = bool(layer["material_id"].text())
            if thickness := layer["thickness"].number("length", None if named else 0):
                found.append((self.of(layer), thickness))
        return tuple(layer for layer in found if layer[0].density)


def _substance(material: Field) -> Substance:
    composition = material["composition"]
    if isinstance(composition.value, list):
        alone = 1 if len(composition.value) == 1 else None
        parts = [
            (each["formula"].text(), each["mass_fraction"].number(default=alone)) for each in composition.members()
        ]
    else:  # as before version 1.1
        parts = [(composition.text(), 1.0)]
    return Substance(material["id"].text(), material["density"].number("density"), tuple(parts))


def _emission(source: Field, substances: _Substances) -> Emission:
    target, file = source["target"], source["spectrum"]["file"].file()
    is_foil = target["type"].choice(("reflection", "transmission"), "reflection") == "transmission"
    monochromatic = source["spectrum"]["monochromatic"].flag()
    computed = not (file or monochromatic)
    if not computed:
        target.pass_over()
    target["thickness"].pass_over()
    return Emission(
        file=file,
        monochromatic=monochromatic,
        voltage=source["voltage"].optional("voltage") if file else source["voltage"].number("voltage", positive=True),
        target=substances.optional(target) if computed else None,
        foil=target["thickness"].number("length", positive=True) if computed and is_foil else None,
        incidence_deg=target["angle"]["incidence"].optional("angle") if computed else None,
        emission_deg=target["angle"]["emission"].optional("angle") if computed else None,
        window=substances.layers(source["window"]),
        filters=substances.layers(source["filters"]),
    )


def _spot(spot: Field) -> Spot:
    size, sigma = (tuple(spot[key][axis].number("length", 0) for axis in "uvw") for key in ("size", "sigma"))
    picture = _picture(spot["intensity_map"])
    if picture and not all(size[:2]):
        spot["size"].refuse("must give the width u and the height v that the intensity_map spans.")
    return Spot(size, sigma, picture)


def _shape(detector: Field) -> tuple[int, int]:
    return detector["rows"].count(), detector["columns"].count()


def _panel(detector: Field, substances: _Substances) -> Panel:
    scintillator = substances.layers(detector["scintillator"])
    is_real = detector["type"].choice(("ideal", "real"), "real" if scintillator else "ideal") == "real"
    efficiency = detector["gray_value"]["efficiency_characteristics_file"].file()
    if is_real and not (scintillator or efficiency):
        detector["type"].refuse('is "real", which needs a scintillator with a material and a thickness.')
    return Panel(
        shape=_shape(detector),
        pitch=tuple(detector["pixel_pitch"][axis].number("length", positive=True) for axis in "uv"),
        front=substances.layers(detector["window"]["front"], detector["filters"]["front"]),
        scintillator=scintillator if is_real else (),
        efficiency=efficiency,
        resolution=detector["unsharpness"]["basic_spatial_resolution"].optional("length"),
        mtf=detector["unsharpness"]["mtf"].file(),
    )


def _sample(sample: Field, substances: _Substances) -> Sample:
    file = sample["file"].file() or sample["file"].refuse("is missing.")
    unit = sample.unit_size(sample["unit"].text() or "mm", "length")
    scale = tuple(unit * sample["scaling_factor"][axis].number(default=1, positive=True) for axis in "rst")
    return Sample(sample["name"].text() or file.stem, file, scale, substances.of(sample))


def _picture(group: Field, shape: tuple[int, int] = (0, 0)) -> PictureFile | None:
    # Before version 1.1, a bad pixel map's name was the group's own value.
    named = group if isinstance(group.value, str) or group["value"].value else group["file"]
    if (path := named.file()) is None:
        group.pass_over()
        return None
    if isinstance(group.value, str):
        return PictureFile(path, (1, *shape), "", False, 0)
    slices, rows, columns = (
        group[f"dim_{axis}"].count(usual, least=0) for axis, usual in zip("zyx", (1, *shape), strict=True)
    )
    return PictureFile(
        path=path,
        shape=(slices or 1, rows, columns),
        type=group["type"].choice(RAW_TYPES, ""),
        big_endian=group["endian"].choice(("little", "big"), "little") == "big",
        header=group["headersize"].count(0, least=0),
    )
