"""Crystalline powders on a Bragg scanner's line, after Webber and Miller."""

import twin
from twin.kit import convert

_BARS = {
    1: (("salt", -75.0, 20.0), ("graphite", 75.0, 20.0)),
    2: (("salt", -72.5, 12.5), ("salt", 77.5, 12.5)),
}


def bragg_analytic(number: int = 1, line: float = 0.0) -> twin.Phantom:
    """Two bars of powder across the line y = `line`, for the Bragg transform's own data.

    Phantom 1 is salt and graphite, 20 mm wide, and lies in 2DBSR's library. Phantom 2 is two of salt, 12.5 mm wide,
    and does not.

    Examples:
        >>> import phantoms
        >>> [material.name for material in phantoms.bragg_analytic(1).materials]
        ['salt', 'graphite']
    """
    if convert(number, int) not in _BARS:
        raise twin.SettingError(f"bragg_analytic has the phantoms 1 and 2, not {number!r}.")
    bars = [
        twin.Box(material=twin.Material(name), size=(width, 40, 40), center=(x, line, 0), label=f"{name} {index}")
        for index, (name, x, width) in enumerate(_BARS[number], 1)
    ]
    return twin.Phantom(tuple(bars), name=f"bragg_analytic {number}")


def parcel(
    materials: tuple[twin.Material | str, ...] = ("salt", "graphite"),
    centers: tuple[float | tuple[float, float, float], ...] = (-75.0, 75.0),
    radii: float | tuple[float, ...] = 10.0,
    clutter: float = 0.15,
) -> twin.Phantom:
    """Spheres of powder in a 300 mm cube of loose cellulose.

    centers: for each sphere its x, or a point (x, y, z).
    radii: one for all, or one each.
    clutter: the cellulose's density in g/cm³, by default a tenth of the solid's. With 0 there is none.

    Examples:
        >>> import phantoms
        >>> parcel = phantoms.parcel(materials=("salt",), centers=(30.0,), radii=5.0)
        >>> parcel.shapes[-1].material.name, parcel.shapes[-1].center
        ('salt', (30.0, 0.0, 0.0))
    """
    powders = convert(materials, tuple[twin.Material, ...])
    places = convert(centers, tuple[float | tuple[float, float, float], ...])
    sizes = convert(radii, float | tuple[float, ...])
    sizes = sizes if isinstance(sizes, tuple) else (sizes,) * len(powders)
    if not len(powders) == len(places) == len(sizes):
        raise twin.SettingError(
            f"parcel has {len(powders)} materials, {len(places)} centers and {len(sizes)} radii. Give equally many."
        )
    cube = twin.Box(material=twin.Material("cellulose", clutter), size=(300, 300, 300), label="clutter")
    spheres = [
        twin.Sphere(
            material=powder,
            radius=radius,
            center=place if isinstance(place, tuple) else (place, 0, 0),
            label=f"sphere {index}",
        )
        for index, (powder, place, radius) in enumerate(zip(powders, places, sizes, strict=True), 1)
    ]
    return twin.Phantom((cube, *spheres) if clutter else tuple(spheres), name="parcel")
