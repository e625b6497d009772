"""The Scanner: a description of hardware, and what users do with it."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import Any

from twin.base.component import FrozenMapping, setting
from twin.base.errors import warn
from twin.base.plotting import Summarised, plot
from twin.base.promises import public
from twin.data.measurement import Measurement
from twin.engines.analytic import Analytic
from twin.engines.engine import Engine
from twin.formats import descriptions
from twin.hardware.rig import Purpose, Rig
from twin.models.compton.model import ComptonScatter
from twin.models.model import Model
from twin.models.transmission.model import Transmission
from twin.operators.operator import Operator
from twin.photons.rays import reaches_a_detector
from twin.reconstruct.reconstructor import Reconstructor, reconstructor
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom

_USUAL_METHOD = "cgls"


@public("acquire chosen_model default_grid plot reconstructor save system_matrix")
class Scanner(Rig, Summarised):
    """Sources, detectors and their motion. Everything else is derived from them.

    Examples:
        >>> import phantoms, twin
        >>> beam = twin.FanBeam(opening_deg=30, thickness_deg=0.5)
        >>> tube = twin.Source(spectrum=twin.Spectrum.line(60), position=(0, -500, 0), collimator=beam, photons=1e8)
        >>> row = twin.Detector(name="row", layout=twin.Panel(center=(0, 500, 0), shape=(1, 32), pitch=16.0))
        >>> scanner = twin.Scanner(sources=[tube], detectors=[row], motion=twin.Rotation(views=24))
        >>> scan = scanner.acquire(phantoms.water_cylinder(), seed=0)
        >>> dict(scan.counts["row"].sizes)
        {'view': 24, 'row': 1, 'column': 32}
        >>> scanner.reconstructor().reconstruct(scan).main
        'attenuation'
    """

    model: Model | None = setting(
        default=None, doc="What its readings measure; by default transmission, if the beam reaches a detector."
    )
    method: str = setting(default=_USUAL_METHOD, doc="The reconstructor that it recommends.")
    options: Mapping[str, Any] = setting(default=FrozenMapping(), doc="That reconstructor's settings.")

    def _implied(self, changed: list[list[str]], replaced: Mapping[str, Any]) -> dict[str, Any]:
        """One method's options mean nothing to another."""
        if str(replaced.get("method", self.method)).casefold() == self.method.casefold() or ["options"] in changed:
            return {}
        given = {steps[1] for steps in changed if steps[0] == "options"}
        return {"options": {name: value for name, value in replaced.get("options", {}).items() if name in given}}

    def acquire(
        self, phantom: Phantom, engine: Engine | None = None, *, seed: int | None = None
    ) -> "Measurement[Scanner]":
        """Scan a phantom, by default with `Analytic()`. Without a seed a fresh one is drawn, and recorded."""
        return (engine or Analytic()).acquire(self, phantom, seed)

    def system_matrix(self, grid: Grid | None = None, *, at: Any = None) -> Operator:
        """The model's linear map from a flattened image to the data.

        For transmission it gives line integrals, with a row for each ray; sources in the same place share their rows.
        For a nonlinear model it is the Jacobian at `at`: a Phantom or a Reconstruction, by default empty space.
        """
        return self.chosen_model.system_matrix(self, grid or self.default_grid, at)

    @property
    def purpose(self) -> Purpose:
        return self.model or Purpose()

    @cached_property
    def chosen_model(self) -> Model:
        """Its `model`, or the one that its geometry implies."""
        if self.model is None and not reaches_a_detector(self):
            warn("The beam never reaches a detector, so Compton scatter is modelled. If that is meant, give model=.")
            return ComptonScatter()
        return self.model or Transmission()

    @cached_property
    def has_only_radiographs(self) -> bool:
        """Whether it has nothing to reconstruct, so that `scan.radiographs()` is its result.

        That is so for transmission from a few directions, unless it names a grid, a method or options.
        """
        asks_for_a_volume = self.grid is not None or self.method != _USUAL_METHOD or bool(self.options)
        return not asks_for_a_volume and self.chosen_model.has_only_radiographs(self)

    def reconstructor(self, **options: Any) -> Reconstructor:
        """The recommended reconstructor."""
        return reconstructor(self.method, **{**self.options, **options})

    @cached_property
    def default_grid(self) -> Grid:
        """Its `grid`, or one that its model chooses."""
        return self.grid or self.chosen_model.default_grid(self)

    def plot(self, phantom: Phantom | None = None) -> Any:
        """A Matplotlib figure of the hardware to scale, seen along z and along x, with a phantom if one is given.

        >>> import phantoms, scanners
        >>> figure = scanners.dual_energy_ct(views=8, columns=16).plot(phantoms.water_cylinder())
        """
        return plot("scanner_figure", self, phantom)

    def save(self, path: str | PathLike[str]) -> None:
        """Write TOML if the path ends in .toml, else the native format."""
        descriptions.save(self, "Scanner", path)
