"""Every drawing, chart and picture."""

import lazy_loader

# What lower layers ask for through `twin.base.plotting`.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "detector_curves": ["save_detector_quality"],
        "residual_picture": ["save_residuals"],
        "report.page": ["page"],
    },
)
