"""Keeps PyMC 5 from silently drawing a rewritten effect afresh in a prediction.

In a rewritten model an effect also depends on the variables that its transform follows. When
``pm.do``, ``pm.observe`` or ``var_names`` replaces one of those, PyMC 5 discards the posterior
draws of all that depends on it, which the original model would keep. PyMC 6 keeps them.

A prediction's graph holds the operation that carries those variables only if the effect is about to
be drawn. So a rewrite that meets it there raises an error.
"""

import traceback
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from arviz_nksd.adapters.traces.sampler_options import is_pymc_5
from arviz_nksd.runtime.errors import NKSDError

BEFORE_INLINING = -1
"""The place among PyTensor's rewrites. The operation is gone from -0.01 on."""


class WouldRedraw(NKSDError, AssertionError):  # noqa: N818
    """PyTensor logs and drops any error of a rewrite, unless it is an `AssertionError`."""


def refuse_redraws(carrier: type) -> None:
    """On PyMC 5, make a posterior prediction raise if its graph holds an operation of this type."""

    @node_rewriter([carrier])
    def refuse(graph: Any, node: Any) -> None:
        # A prior prediction has the same graph, and is right.
        callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
        if "sample_posterior_predictive" in callers:
            raise WouldRedraw(
                "This prediction would draw a reparametrised effect afresh, and discard its "
                "posterior draws. Use the original model here, with the same trace."
            )

    if is_pymc_5():
        name = "arviz_nksd_refuse_redraws"
        optdb.register(name, in2out(refuse), "fast_run", "fast_compile", position=BEFORE_INLINING)
