"""One run of a design, with its iterations as they come."""

from typing import NamedTuple

import xarray as xr

from twin.base.component import to_plain
from twin.loading.exhibits import Exhibit
from twin.reconstruct.reconstructor import Iteration
from twin.reconstruct.result import Reconstruction
from twin.viewer.state.design import Design
from twin.viewer.state.jobs import Job


class Trial(NamedTuple):
    """`exposure` is the factor on the photons that met the design's budget."""

    exhibit: Exhibit
    exposure: float


def start(design: Design, name: str) -> Job:
    """The job's previews are (iteration, Reconstruction), and its result is a Trial."""

    def work(job: Job) -> Trial:
        if design.equal is not None:
            job.report(f"Finding the exposure for an equal {design.equal.replace('_', ' ')}")
        exposed, factor = design.exposed()

        def offer(step: Iteration) -> None:
            if job.preview is None:  # labelling takes time, so skip it while the window is behind
                job.preview = step.number, _so_far(exposed, step)

        return Trial(exposed.run(name, offer), factor)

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
