from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise

from arviz_nksd.adapters.models.pymc_model import rows

ON_NUMBA = int(pytensor.__version__.split(".")[0]) >= 3


class Twice(Op):
    itypes = otypes = (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * inputs[0]


def row_function(build):
    point = pt.dvector()
    return rows.RowFunction(pytensor.function([point], [point.sum(), build(point)]))


def apply(function, points):
    out = np.full((len(points), 3), -1.0)
    function(points, out)
    done = out[:, 0] != -1
    np.testing.assert_allclose(out[done, 0], points[done].sum(axis=1))
    return out[:, 1:]


@pytest.mark.slow
@pytest.mark.parametrize("cached", [True, False] if ON_NUMBA else [True])
def test_rows_that_raise_are_skipped_and_new_data_are_read(cached, rng, monkeypatch):
    monkeypatch.setattr(rows, "LEAST_SECONDS", 1e-9)  # So that threads share even this little work.
    data, x = pytensor.shared(np.ones(3)), rng.normal(size=(501, 2))
    with pytensor.config.change_flags(**({"numba__cache": cached} if ON_NUMBA else {})):
        function = row_function(lambda a: CheckAndRaise(ValueError)(a, a[0] > 0) * data.sum() + 1)
    assert function.loops_in_compiled_code == ON_NUMBA
    np.testing.assert_allclose(apply(function, x), np.where(x[:, :1] > 0, 3 * x + 1, -1))
    data.set_value(np.ones(10)[::2], borrow=True)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: apply(function, np.asfortranarray(x)), range(6)):
            np.testing.assert_allclose(found, np.where(x[:, :1] > 0, 5 * x + 1, -1))
    assert apply(function, x[:0]).shape == (0, 2)


def test_the_users_own_op_is_called_row_by_row(rng):
    function, x = row_function(Twice()), rng.normal(size=(5, 2))
    assert not function.loops_in_compiled_code
    np.testing.assert_allclose(apply(function, x), 2 * x)
