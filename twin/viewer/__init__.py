"""The napari plug-in. Importing this package loads neither napari nor Qt."""

from typing import Any


def view(*items: Any, block: bool = True) -> Any:
    """Open reconstructions, measurements, scanners and phantoms in one napari window, and return its `napari.Viewer`.

    items: objects, files, names of presets, or a dict of those by title. Several results open side by side.
    block: wait until the window is closed. Under IPython and Jupyter it never waits.

    Examples:
        >>> import phantoms, scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> viewer = twin.view(scan, twin.FBP().reconstruct(scan), block=False)
        >>> viewer.close()
    """
    from twin.loading.exhibits import exhibits
    from twin.viewer.requirements import require_window

    require_window()
    opened = exhibits(items)

    import napari

    from twin.viewer.workbench import workbench_of

    viewer = napari.Viewer(title="scanner-twin")
    workbench_of(viewer).open(opened)
    if block:
        napari.run()
    return viewer
