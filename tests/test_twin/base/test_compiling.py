import gc

import numpy as np

from twin.base import kernels, simd


def test_a_kernel_says_that_it_compiles_and_its_helpers_do_not(monkeypatch, capsys):
    monkeypatch.setenv("TWIN_SAY_COMPILING", "1")

    @kernels.inline
    def scaled(vector, factor):
        return simd.where(vector > 1, vector * factor, -vector)

    def twice(values, width):
        simd.store(values, 0, scaled(scaled(simd.load(values, 0, width), 2), 3))

    compiled, values = kernels.numba.njit(twice), np.arange(4.0)
    kernels.COMPILING.kernels.add(compiled)
    for _ in range(2):
        compiled(values, (0,) * 4)
    assert values.tolist() == [0, 1, 72, 108]
    assert [line.split()[1] for line in capsys.readouterr().err.splitlines()] == ["base.test_compiling.twice"]
    assert len(scaled.signatures) == 1
    assert gc.isenabled()
