"""Measuring a quantity in bags that are otherwise unknown."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import DataError
from twin.base.promises import public
from twin.design.radiographs import is_radiograph
from twin.design.scores import true_map
from twin.design.tasks import intervals
from twin.design.tasks.intervals import Verdict
from twin.design.tasks.sights import Sight, core
from twin.design.tasks.task import Judgement, Reading, Task
from twin.reconstruct.result import Reconstruction
from twin.scene.grid import Grid
from twin.scene.phantom import Phantom
from twin.scene.shapes import Box, Voxels


@public("")
class EstimationTask(Task):
    """Draws bags, and estimates one quantity in each from its reconstruction. It is scored by its bias and spread.

    Give it to a `Study`, which reports `task_bias`, `task_spread` and `task_rmse` in the map's unit.

    Examples:
        >>> import twin
        >>> task = twin.EstimationTask(phantoms="luggage", region="water", quantity="electron_density", cases=20)
        >>> twin.Study("dual_energy_ct", task=task, vary={"views": [90, 180]}).size  # designs
        2
    """

    phantoms: Any = setting(doc="The bags: a function of a seed, its name, or a table with `phantom`.")
    quantity: str | None = setting(
        default=None, doc="The map whose mean in the region is sought; by default the main one."
    )
    estimator: Any = setting(
        default=None, doc="A function (maps, region) that gives the estimate, in place of that mean."
    )
    truth: Any = setting(
        default=None, doc="A function of the bag that gives the true value, in place of the shapes' own."
    )

    figures = "task_rmse", "task_bias", "task_spread"

    def _check(self) -> None:
        super()._check()
        if not all(each is None or callable(each) for each in (self.estimator, self.truth)):
            self._refuse("estimator and truth must be functions.")
        if self.region is None and None in (self.estimator, self.truth):
            self._refuse("needs a region=, or else both an estimator= and a truth=.")

    @property
    def kinds(self) -> tuple[Any, ...]:
        return (self.phantoms,)

    @property
    def reader(self) -> tuple[Any, ...]:
        return self.region, self.quantity, self.estimator, self.truth

    def read(self, sights: Sequence[Sight], bags: Sequence[Phantom], other: Sight | None) -> Reading:
        (sight,), (bag,) = sights, bags
        name, region = (
            self.quantity or sight.result.main,
            None if self.region is None else sight.region(self.region, bags),
        )
        if None in (self.estimator, self.truth) and name not in sight.images:
            raise DataError(
                f"This scanner gives no image of {name!r}. Choose the quantity from {', '.join(sight.images)}."
            )
        inside: Any = None if region is None else core(region)

        def estimate(own: Sight) -> Array:
            if self.estimator is None:
                return np.array(own.images[name][inside].mean(dtype=float))
            return own.by_function(self.estimator, region).reshape(())

        truth = self._true_mean(sight.result, name, bag, inside) if self.truth is None else self.truth(bag)
        return {"estimate": estimate(sight), "truth": np.array(float(truth))} | (
            {"other": estimate(other)} if other else {}
        )

    def _true_mean(self, result: Reconstruction, name: str, bag: Phantom, inside: Array) -> float:
        """That of the shapes' own matter. The true map's voxels would make the truth easier for a coarser grid."""
        shapes: list[Any] = [bag.shapes[at] for at in bag.labelled(str(self.region))]
        if is_radiograph(result) or any(isinstance(each, Voxels) for each in shapes):
            return float(true_map(result, name, bag).values[inside].mean())
        point = attrs.evolve(result, grid=Grid(shape=(1, 1), spacing=1.0))
        values = [
            true_map(point, name, Phantom((Box(material=each.material, size=(2, 2, 2)),))).item() for each in shapes
        ]
        return float(np.average(values, weights=[each.half_size.prod() for each in shapes]))

    def judge(self, readings: Sequence[Reading], seed: int) -> Judgement:
        misses = np.array([each["estimate"] - each["truth"] for each in readings])
        slips = np.array([each["other"] - each["estimate"] for each in readings if "other" in each])
        value, error, harm, replicas = intervals.measured(_rms_bias_and_spread, misses, slips, seed)
        error = np.hypot(error, harm)
        if len(slips):  # what the engine gets wrong in every bag alike
            error[:2] = np.hypot(error[:2], slips.mean() / 2**0.5)
        error[2] = max(error[2], value[2] / (2 * len(misses) - 2) ** 0.5)  # a bootstrap of few cases misses the tails
        found, reach = {}, intervals.reach(len(misses))
        for at, (name, own, half) in enumerate(zip(self.figures, value, reach * error, strict=True)):
            factor = np.exp(min(half / own, 10)) if own > 0 else 1
            ends = (own - half, own + half) if name == "task_bias" else (own / factor, own * factor)
            found[name] = Verdict(float(own), float(error[at]), float(ends[0]), float(ends[1]), replicas[:, at])
        return Judgement(found, {})


def _rms_bias_and_spread(misses: Array, weights: Array) -> Array:
    count, middle = len(misses), misses.mean()
    shift, square = weights @ (misses - middle) / count, weights @ (misses - middle) ** 2 / count
    variance = np.maximum(square - shift**2, 0)
    return np.column_stack(
        [np.sqrt(variance + (middle + shift) ** 2), middle + shift, np.sqrt(variance * count / (count - 1))]
    )
