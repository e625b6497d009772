"""Telling bags with a target from bags without."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from twin.base.arrays import Array
from twin.base.component import setting
from twin.base.errors import DataError, warn
from twin.base.promises import public
from twin.design.merit.estimate import Estimate
from twin.design.tasks import intervals, spots
from twin.design.tasks.intervals import Verdict
from twin.design.tasks.observers import Trained
from twin.design.tasks.sights import Sight, two_rows
from twin.design.tasks.task import Judgement, Reading, Task
from twin.scene.phantom import Phantom

_FOLDS = 10
_ALARMS = np.linspace(0, 1, 51)


@public("")
class DetectionTask(Task):
    """Draws bags with and without a target. An observer decides from the reconstructions, and is scored by its ROC.

    The observer is never tested on a seed that it was trained on. Without a `region` it searches the image.

    Give it to a `Study`, which reports `task_auc`: the chance that a bag with the target scores above one without.

    Examples:
        >>> import twin
        >>> denser = {"phantom": "luggage", "shapes.water.material.density": 1.05}
        >>> task = twin.DetectionTask(absent="luggage", present=denser, region="water", cases=20)
        >>> study = twin.Study("dual_energy_ct", task=task, vary={"views": [90, 180]})
        >>> study.size  # designs; study.run() scans 40 bags with each
        2
    """

    absent: Any = setting(doc="Bags without the target: a function of a seed, its name, or a table with `phantom`.")
    present: Any = setting(doc="Bags with it, likewise.")
    false_alarms: float = setting(default=0.1, doc="The rate at which the detection rate is given.", above=0, most=1)
    observer: Any = setting(
        default=None,
        doc="A scikit-learn classifier, or a function (maps, region) that gives a score; by default Hotelling's.",
    )
    features: Any = setting(
        default=None, doc="A function (maps, region) that gives numbers, in place of the usual ones."
    )

    figures = "task_auc", "task_detection_rate"

    def _check(self) -> None:
        super()._check()
        if isinstance(self.observer, type) or not (self.observer is None or self._learns or callable(self.observer)):
            self._refuse(
                f"observer must be a classifier such as SVC(), or a function (maps, region); not {self.observer!r}."
            )
        if self.features is not None and not (callable(self.features) and self._learns):
            self._refuse("features must be a function (maps, region), and needs an observer that learns.")

    @property
    def kinds(self) -> tuple[Any, ...]:
        return self.absent, self.present

    @property
    def _learns(self) -> bool:
        return self.observer is None or hasattr(self.observer, "fit")

    @property
    def _function(self) -> Any:
        return self.features if self._learns else self.observer

    @property
    def reader(self) -> tuple[Any, ...]:
        return self.region, self._function

    def read(self, sights: Sequence[Sight], bags: Sequence[Phantom], other: Sight | None) -> Reading:
        shown = {"absent": sights[0], "present": sights[1]} | ({"other": other} if other else {})
        if self.region is None and self._function is None:
            places = {name: [spots.found_in(view) for view in sight.views] for name, sight in shown.items()}

            def described(name: str, at: str) -> Array:
                return np.concatenate(
                    [spots.features(*each) for each in zip(shown[name].views, places[at], strict=True)]
                )

            found, reaches = (
                {name: described(name, name) for name in shown},
                [each.reaches for each in places["present"]],
            )
            hint = spots.most_changed(np.concatenate(reaches), found["present"], described("absent", "present"))
            return found | {"hint": np.array(hint)}
        return {
            name: np.hstack([self._features(view, bags if name == "absent" else bags[::-1]) for view in sight.views])
            for name, sight in shown.items()
        }

    def _features(self, view: Sight, bags: Sequence[Phantom]) -> Array:
        region = None if self.region is None else view.region(self.region, bags)
        if self._function is None and region is not None:
            return view.features(region)
        found = view.by_function(self._function, region)
        if not self._learns and len(found) > 1:
            raise DataError("An observer gives one score for a bag. Give a function with more numbers as features=.")
        return two_rows(found)

    def judge(self, readings: Sequence[Reading], seed: int) -> Judgement:
        count = len(readings)
        if len({each[kind].shape for each in readings for kind in ("absent", "present")}) > 1:
            raise DataError("The task's function must give equally many numbers for every bag.")
        if self.false_alarms < 1 / count:
            warn(
                f"{count} bags cannot show a false-alarm rate of {self.false_alarms:g}, so the detection rate is a "
                f"lower bound. Give the task {np.ceil(1 / self.false_alarms):.0f} cases or more."
            )
        scores, slips, retrained = self._cross_validated(readings)
        statistic = partial(_area_and_hits, alarms=np.array([self.false_alarms, *_ALARMS]))
        value, error, harm, replicas = intervals.measured(statistic, scores, slips, seed, retrained)
        found = intervals.of_share(
            value, error, harm, replicas, count, np.where(np.arange(len(value)), 0.7, 0.5) / count
        )
        area, rate = (Verdict._make([*(float(each[at]) for each in found[:4]), replicas[:, at]]) for at in (0, 1))
        hits, errors, low, high = (xr.DataArray(each[2:], {"false_alarms": _ALARMS}) for each in found[:4])
        curves = {
            "task_roc": Estimate(hits, errors),
            "task_roc_low": Estimate(low, None),
            "task_roc_high": Estimate(high, None),
        }
        curves["task_scores"] = Estimate(xr.DataArray(scores, {"kind": ["absent", "present"]}, ("case", "kind")), None)
        return Judgement(dict(zip(self.figures, (area, rate), strict=True)), curves)

    def _cross_validated(self, readings: Sequence[Reading]) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """Scores (cases, 2), and what `intervals.measured` needs. The two bags of a seed share their fold."""
        both = np.array([[each["absent"], each["present"]] for each in readings])
        folds, hints = np.arange(len(both)) % _FOLDS, np.array([each.get("hint", 0) for each in readings])
        every = np.unique(folds)
        scores, slips, without = np.empty((len(both), 2)), [], np.zeros((len(every), len(both), 2))
        for left_out in [*combinations(every, 1), *combinations(every, 2 if self._learns else 0)]:
            if not (tested := np.isin(folds, left_out)).any():
                continue
            score = self._trained(both[~tested], hints[~tested])
            found = np.zeros_like(scores)
            found[tested] = score(both[tested].reshape(-1, *both.shape[2:])).reshape(-1, 2)
            if len(left_out) == 1:
                scores[tested] = found[tested]
                slips += [
                    score(readings[at]["other"][None])[0] - found[at, 1]
                    for at in np.flatnonzero(tested).tolist()
                    if "other" in readings[at]
                ]
            for own, other in (left_out, left_out[::-1]) if len(left_out) == 2 else ():
                without[other, folds == own] = found[folds == own]
        return scores, np.array(slips), [(folds != fold, without[fold]) for fold in every if self._learns]

    def _trained(self, both: Array, hints: Array) -> Callable[[Array], Array]:
        if not self._learns:
            return lambda features: features[:, 0].sum(axis=1)  # over the views
        if both.ndim == 4:
            return Trained(both[:, 0], both[:, 1], self.observer).scores
        picked = spots.Searcher(both[:, 0], both[:, 1], hints).picked
        observer = Trained(picked(both[:, 0]), picked(both[:, 1]), self.observer)
        return lambda candidates: observer.scores(picked(candidates))


def _area_and_hits(scores: Array, weights: Array, alarms: Array) -> Array:
    """The area under the ROC curve, then its height at these rates. A bag is never held against its own twin.

    Among n bags without a target, one more is as likely to take any of the n + 1 places. That gives the rates.
    """
    absent, present, apart = scores[:, :1], scores[:, 1], ~np.eye(len(scores), dtype=bool)
    above, level = (weights @ (each & apart).astype(np.float32) for each in (absent > present, absent == present))
    others, total = weights.sum(axis=1, keepdims=True) - weights, weights.sum(axis=1)
    with np.errstate(invalid="ignore"):  # a draw may hold one case alone
        area = 1 - (weights * (above + level / 2)).sum(axis=1) / (weights * others).sum(axis=1)
    hits = [(weights * ((rate * (others + 1) - above) / (level + 1)).clip(0, 1)).sum(axis=1) / total for rate in alarms]
    return np.column_stack([area, *hits]).clip(0, 1)
