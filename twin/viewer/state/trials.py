"""One run of a design, with its iterations as they come and its scores."""

from typing import NamedTuple

import xarray as xr

from twin.base.component import to_plain
from twin.base.errors import DataError, warn
from twin.design.scores import score
from twin.loading.exhibits import Exhibit
from twin.reconstruct.reconstructor import Iteration
from twin.reconstruct.result import Reconstruction
from twin.viewer.state.design import Design
from twin.viewer.state.jobs import Job

_MOST_SCORED = 2**25  # values in a map; scoring holds several copies in double precision


class Trial(NamedTuple):
    """`earlier` holds the scores of the result that the design started from, if they were asked for."""

    exhibit: Exhibit
    scores: dict[str, float]
    earlier: dict[str, float]


def start(design: Design, name: str, earlier: Reconstruction | None = None) -> Job:
    """The job's previews are (iteration, Reconstruction), and its result is a Trial."""

    def work(job: Job) -> Trial:
        def offer(step: Iteration) -> None:
            if job.preview is None:  # labelling takes time, so skip it while the window is behind
                job.preview = step.number, _so_far(design, step)

        exhibit = design.run(name, offer)
        job.report("Scoring")
        return Trial(exhibit, _scores(exhibit.result), _scores(earlier))

    return Job(work)


def _so_far(design: Design, step: Iteration) -> Reconstruction:
    return Reconstruction(
        maps=step.maps,
        main=step.main,
        grid=step.grid,
        scanner=design.scanner,
        method=to_plain(design.reconstructor),
        history=xr.Dataset(),
        phantom=design.phantom,
    )


def _scores(result: Reconstruction | None) -> dict[str, float]:
    if result is None or result.phantom is None:
        return {}
    if result.maps[result.main].size > _MOST_SCORED:
        warn(f"A map of shape {result.maps[result.main].shape} is too large to score here. Use twin.score.")
        return {}
    try:
        return score(result)
    except DataError as error:
        warn(str(error))
        return {}
