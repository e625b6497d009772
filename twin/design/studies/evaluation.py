"""Evaluating one design, in whichever process."""

import math

from threadpoolctl import threadpool_limits

from twin.base.errors import TooLargeError, TwinError, collected_warnings, warn
from twin.design.merit import exposure
from twin.design.studies import figures, keys
from twin.design.studies.point import Point, Record


def evaluate(point: Point) -> Record:
    if point.code != keys.framework():
        raise TwinError("The worker has another version of scanner-twin. Install the same one on the whole cluster.")
    # BLAS sums in an order that depends on its threads, and a result must not.
    with collected_warnings() as notes, threadpool_limits(1, "blas"):
        factor, doubt = 1.0, 0.0
        if point.equal is not None and point.budget is not None:
            spent, error = exposure.spent(point.scanner, list(point.phantoms), point.equal, point.seed)
            factor, doubt = point.budget / spent, error / spent
            longer, motions = point.equal != "power", point.scanner.schedule.motions
            if longer and abs(factor - 1) > 0.01 and any(each.slowed(2) != each for each in motions):
                warn(
                    f"At equal {point.equal} this design moves at {1 / factor:.3g} times its stated speed. To compare "
                    "speeds, give equal=None."
                )
            point = point._replace(scanner=exposure.exposed(point.scanner, factor, longer=longer))
        trials = [figures.Trial(point, index) for index in range(len(point.phantoms))]
        found: dict[str, tuple[float, float]] = {}
        failures = []
        for figure in point.figures:
            try:
                found |= figures.measured(figure, trials)
            except TwinError as refusal:  # one figure that does not apply must not cost the others
                failures.append(refusal)
                notes.append(f"No {figures.name_of(figure)}: {refusal}")
        if not found:
            raise failures[0]
    for column, (value, error) in found.items():  # the dose that set the exposure has its own error
        if (about := figures.known(column)) and about.power and doubt:
            found[column] = value, math.hypot(error, about.power * doubt * value)
    complete = not any(isinstance(each, TooLargeError) for each in failures)
    arrays = {
        name: {part: array for part, array in estimate._asdict().items() if array is not None}
        for name, estimate in trials[0].arrays.items()
    }
    return Record(point.scanner, found, arrays, list(dict.fromkeys(notes)), factor, complete)
