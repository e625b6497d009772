"""The napari plug-in. Importing this package loads neither napari nor Qt."""

from typing import Any


def view(*items: Any, block: bool = True) -> Any:
    """Open results, scans, scanners, phantoms and studies in one napari window, and return its `napari.Viewer`.

    items: objects, files, studies' folders, names of presets, or a dict of those by title. Several results open side
        by side. A study's results open as a table, in which a row shows its design and its images.
    block: wait until the window is closed. Under IPython and Jupyter it never waits.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> viewer = twin.view(scan, twin.FBP().reconstruct(scan), block=False)
        >>> viewer.close()
    """
    from twin.design.studies.exhibits import opened
    from twin.viewer.requirements import require_window

    require_window()
    exhibits, studies = opened(items)

    import napari

    from twin.viewer.workbench import workbench_of

    viewer = napari.Viewer(title="scanner-twin")
    bench = workbench_of(viewer)
    bench.open(exhibits)
    bench.open_studies(studies)
    if block:
        napari.run()
    return viewer
