"""Searching for the best design, with Optuna's tree-structured Parzen estimator."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from twin.base.errors import unknown
from twin.design.studies.results import parsed_goal
from twin.design.studies.running import Choice, Limits, Run, is_allowed
from twin.design.studies.variables import Span, Variable, listed

# Designs that are proposed at a time. It is fixed, so that the search does not depend on the number of workers.
_BATCH = 4


def search(
    run: Run, spaces: Mapping[str, Mapping[str, Variable]], goals: Sequence[str], limits: Limits, count: int, seed: int
) -> None:
    """The same seed proposes the same designs again, so a search that was stopped picks up from its store."""
    import optuna

    columns = list(map(parsed_goal, goals))
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):  # it calls these options experimental
            sampler = optuna.samplers.TPESampler(
                seed=seed % 2**32, n_startup_trials=max(count // 4, 4), multivariate=True, constant_liar=True
            )
        study = optuna.create_study(sampler=sampler, directions=["maximize"] * len(goals))
        for done in range(0, count, _BATCH):
            trials = [study.ask() for _ in range(min(_BATCH, count - done))]
            run.add([_proposed(trial, spaces) for trial in trials])
            for trial, row in zip(trials, run.rows[-len(trials) :], strict=True):
                _check_columns(row, [column for column, _ in columns])
                values = [sign * row.get("figures", {}).get(column, [math.nan])[0] for column, sign in columns]
                usable = is_allowed(row, limits) and not any(map(math.isnan, values))
                study.tell(trial, values if usable else [-math.inf] * len(values))
    finally:
        optuna.logging.set_verbosity(verbosity)


def _check_columns(row: Mapping[str, Any], columns: list[str]) -> None:
    for column in columns:
        if "figures" in row and not row["notes"] and column not in row["figures"]:
            raise unknown("figure in this study:", column, row["figures"])


def _proposed(trial: Any, spaces: Mapping[str, Mapping[str, Variable]]) -> Choice:
    design, values = trial.suggest_categorical("design", list(spaces)), {}
    for path, variable in spaces[design].items():
        name = f"vary {path}"
        if isinstance(variable, Span) and variable.steps is None:
            values[path] = variable.at(round(trial.suggest_float(name, 0, 1), 4))
        elif isinstance(variable, Span):
            values[path] = (steps := listed(variable))[trial.suggest_int(name, 0, len(steps) - 1)]
        else:
            values[path] = variable[trial.suggest_categorical(name, list(range(len(variable))))]
    return design, values
