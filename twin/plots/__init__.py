"""Every drawing, chart and picture."""

import lazy_loader

# What lower layers ask for through `twin.base.plotting`.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "detector_curves": ["save_detector_quality"],
        "notebook.phantom": ["phantom_figure"],
        "notebook.physics": ["material_figure", "response_figure", "spectrum_figure"],
        "notebook.result": ["result_figure"],
        "notebook.scan": ["scan_figure"],
        "notebook.scanner": ["scanner_figure"],
        "notebook.study": ["ranking_figure", "study_figure"],
        "notebook.summaries": ["summary_html"],
        "residual_picture": ["save_residuals"],
        "report.page": ["page"],
    },
)
