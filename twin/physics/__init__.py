"""Materials, cross sections and spectra."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["liquids"])  # the manual names it
