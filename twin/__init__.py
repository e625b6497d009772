"""Digital twins of X-ray scanners. The names in `__all__` are the public interface, and `twin.kit` is for authors.

`__init__.pyi` lists the names. Each is loaded at its first use, with only what it needs.
"""

import lazy_loader

__getattr__, __dir__, _listed = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _listed if name not in ("kit", "physics", "__version__")]
