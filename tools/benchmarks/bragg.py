"""The Bragg transform, 539,400 × 450,000, beside a scipy CSR matrix of the same operator."""

import numpy as np
from runner import Report, peak_gb, seconds

import scanners


def run(report: Report) -> None:
    random, operator = np.random.default_rng(0), scanners.bragg_scatter().system_matrix()
    image, readings = random.random(operator.shape[1]), random.random(operator.shape[0])
    ours = {
        kind: seconds(lambda kind=kind: (operator @ image.astype(kind), operator.T @ readings.astype(kind)))
        for kind in (np.float64, np.float32)
    }
    report.figure("peak memory with the operator, GB", peak_gb(), most=1)
    # Every sixth column of three sources stands for the whole matrix.
    blocks = [operator.lines[0].block(source, slice(None, None, 6)) for source in (3, 15, 27)]
    scale = operator.shape[0] / sum(block.shape[0] for block in blocks)
    report.figure("the whole CSR matrix, at 12 bytes an entry, GB", 12e-9 * scale * sum(block.nnz for block in blocks))
    for kind, time in ours.items():
        matrices, vector = [block.astype(kind) for block in blocks], image.astype(kind)
        theirs = scale * seconds(
            lambda matrices=matrices, vector=vector: [each.T @ (each @ vector) for each in matrices]
        )
        report.figure(f"{kind.__name__}: CSR pair, s", theirs)
        report.figure(f"{kind.__name__}: our pair, s", time)
        report.figure(f"{kind.__name__}: times faster", theirs / time, least=1)
