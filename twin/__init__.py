"""Digital twins of X-ray scanners. The names in `__all__` are the public interface, and `twin.kit` is for authors.

`__init__.pyi` lists the names. Each is loaded at its first use, with only what it needs.
`help(twin.Source)` and the like give each one's settings and an example. `__version__` is the installed release.

Examples:
    >>> import phantoms, scanners, twin
    >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
    >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
    >>> twin.FBP().reconstruct(scan).maps["compton"].shape
    (16, 16)
"""

import lazy_loader

__getattr__, __dir__, _listed = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _listed if name not in ("kit", "physics", "__version__")]
