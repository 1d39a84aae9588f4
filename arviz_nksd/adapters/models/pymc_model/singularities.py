"""Which term of a PyMC model is not finite at a point, and which operation in it is to blame.

A graph may divide by zero without harm, so an operation is blamed only if the term turns finite
once that operation gets a harmless operand.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from arviz_nksd.adapters.models.blocked_start import BlockedStart, Reason
from arviz_nksd.adapters.models.pymc_model import graphs
from arviz_nksd.adapters.models.pymc_model.variables import has_named_dims
from arviz_nksd.adapters.models.pymc_model.versions import ancestors, graph_inputs
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import listing

Point = Mapping[str, Floats]
"""The value of each of the model's value variables, by name."""

HARMLESS = 0.5
"""No root, logarithm, division or exponential is singular here, and it is a valid probability."""


class Singularity(NamedTuple):
    """A way in which an operation on single elements, or its derivative, is not finite."""

    operands: Mapping[str, int]
    """The place of the operand, by the name of each such operation."""
    is_met: Callable[[Any], Any]
    """It tells, for each element of that operand, whether it is one for which this happens."""
    action: str
    cure: str


ROOTS = {"Sqrt": 0, "Pow": 0}
LOGS = {"Log": 0, "Log2": 0, "Log10": 0}
SINGULARITIES = (
    Singularity(
        {"TrueDiv": 1, "Reciprocal": 0},
        lambda x: pt.eq(x, 0),
        "divides by zero",
        "Keep the divisor away from zero.",
    ),
    Singularity(
        ROOTS,
        lambda x: pt.eq(x, 0),
        "takes a root or power of exactly zero",
        "Add a small number, such as 1e-9, before taking it.",
    ),
    Singularity(
        ROOTS,
        lambda x: x < 0,
        "takes a root or fractional power of a negative number",
        "Keep that number positive, by its prior or by a link such as exp.",
    ),
    Singularity(
        LOGS,
        lambda x: pt.eq(x, 0),
        "takes the log of zero",
        "Keep that number above zero. If it is zero by rounding, compute with logs throughout.",
    ),
    Singularity(
        {"Log1p": 0},
        lambda x: pt.eq(x, -1),
        "takes the log of zero, as of one minus a probability of one",
        "Keep that number above zero. If it is zero by rounding, compute with logs throughout.",
    ),
    Singularity(
        LOGS,
        lambda x: x < 0,
        "takes the log of a negative number",
        "Keep that number positive, by its prior or by a link such as exp.",
    ),
    Singularity(
        {"Exp": 0},
        lambda x: pt.isinf(pt.exp(x)),
        "takes the exponential of so large a number that it overflows",
        "Scale the data that go into it.",
    ),
)


def explain(
    model: pm.Model, points: Sequence[Point], lacking: Sequence[str]
) -> BlockedStart | None:
    """Find the terms that are not finite, or whose gradient for the `lacking` variables is not."""
    values = [model.rvs_to_values[model.named_vars[name]] for name in lacking]
    parts = [*dict.fromkeys(model.basic_RVs), *model.potentials]
    logps = model.logp(parts, sum=False)
    terms = [_Term(model, part, logp, values) for part, logp in zip(parts, logps, strict=True)]
    failures = {term: term.failures(points) for term in terms}
    failing = [term for term in terms if all(failures[term])]
    failing = failing or [term for term in terms if failures[term][0]]
    if not failing:
        return None
    names = tuple(term.name for term in failing)
    return BlockedStart(names, tuple(lacking), failing[0].reason(points[0]))


class _Term:
    """The log density of one variable or potential, with its gradient for some values."""

    def __init__(self, model: pm.Model, part: Any, logp: Any, values: Sequence[Any]) -> None:
        self.name = str(part.name)
        self._model = model
        self._part = part
        self._logp = graphs.tensor(logp)
        # Asking for this rewrite before pymc.dims is imported would make that import fail.
        if any(map(has_named_dims, ancestors([self._logp]))):
            self._logp = rewrite_graph(clone_replace(self._logp), include=("lower_xtensor",))
        used = set(graph_inputs([self._logp]))
        self._values = [value for value in values if value in used]
        self._is_of_gradient = bool(values)

    def failures(self, points: Sequence[Point], logp: Any = None) -> list[bool]:
        """Tell at which points the term, or another `logp` in its place, is not finite."""
        if self._is_of_gradient and not self._values:
            return [False] * len(points)
        total = self._as_compiled(self._logp if logp is None else logp).sum()
        gradients = (
            pt.grad(total, self._values, disconnected_inputs="ignore") if self._values else []
        )
        results = self._evaluate([total, *gradients], points)
        return [not all(np.isfinite(array).all() for array in result) for result in results]

    def _as_compiled(self, logp: Any) -> Any:
        """Rewrite a copy as for the sampler, which mends much that would overflow."""
        unchecked = () if self._model.check_bounds else ("local_remove_check_parameter",)
        return rewrite_graph(clone_replace(logp), include=("canonicalize", "stabilize", *unchecked))

    def _evaluate(self, outputs: list[Any], points: Sequence[Point]) -> list[list[Floats]]:
        inputs = self._model.value_vars
        with self._model:  # Its `check_bounds` then applies.
            function = graphs.interpret(inputs, outputs, build=pm.compile)
        return [function(*(np.array(p[v.name], dtype=v.dtype) for v in inputs)) for p in points]

    def reason(self, point: Point) -> Reason | None:
        """Give the first reason that holds. Each earlier one can bring about the later ones."""
        finders = [self._missing_data, self._singular_operation]
        if not self._is_of_gradient:
            finders += [self._invalid_parameter, self._zero_density]
        return next(filter(None, (find(point) for find in finders)), None)

    def _is_mended(self, logp: Any, point: Point) -> bool:
        return not self.failures([point], logp)[0]

    def _missing_data(self, point: Point) -> Reason | None:
        filled = {}
        for data in graph_inputs([self._logp]):
            values = _array(data)
            if (
                values is not None
                and (data.name or values.size > 1)
                and not np.isfinite(values).all()
            ):
                harmless = np.where(np.isfinite(values), values, HARMLESS).astype(values.dtype)
                filled[data] = data.type.filter_variable(pt.constant(harmless))
        # The bounds of a distribution may well be infinite, so NaN is the first to be blamed.
        with_nan = {data: new for data, new in filled.items() if np.isnan(_array(data)).any()}
        for what, replaced in (("NaN", with_nan), ("an infinite value", filled)):
            if replaced and self._is_mended(clone_replace(self._logp, replaced), point):
                names = [
                    repr(data.name) for data in replaced if data.name in self._model.named_vars
                ]
                which = f"data {listing(names)}" if names else "data"
                cause = f"There is {what} in the {which} that {self.name!r} is computed from."
                return Reason(cause, "Leave those observations out, or fill in their values.")
        return None

    def _singular_operation(self, point: Point) -> Reason | None:
        nodes = dict.fromkeys(v.owner for v in ancestors([self._logp]) if v.owner)
        suspects = [
            (singularity, node, singularity.operands[_kind(node)])
            for singularity in SINGULARITIES
            for node in nodes
            if _kind(node) in singularity.operands and not _is_whole_power(node)
        ]
        tests = [
            singularity.is_met(node.inputs[place]).any() for singularity, node, place in suspects
        ]
        [are_met] = self._evaluate(tests, [point]) if tests else [[]]
        met = [suspect for suspect, is_met in zip(suspects, are_met, strict=True) if is_met]
        for singularity in SINGULARITIES:
            places = {node: place for kind, node, place in met if kind is singularity}
            if places and self._is_mended(_with_harmless(self._logp, places, singularity), point):
                names = self._names_in([node.inputs[place] for node, place in places.items()])
                source = f", in an expression of {listing(names)}" if names else ""
                cause = f"The log density of {self.name!r} {singularity.action}{source}."
                return Reason(cause + self._failing_observation(point), singularity.cure)
        return None

    def _names_in(self, expressions: list[Any]) -> list[str]:
        """Name the free variables and the named data that some expressions are computed from."""
        used = set(graph_inputs(expressions))
        names = [rv.name for rv in self._model.free_RVs if self._model.rvs_to_values[rv] in used]
        names += [name for name, data in self._model.named_vars.items() if data in used]
        return [repr(name) for name in names]

    def _invalid_parameter(self, point: Point) -> Reason | None:
        nodes = (v.owner for v in ancestors([self._logp]) if v.owner)
        checks = [node for node in nodes if isinstance(node.op, CheckParameterValue)]
        if not (checks and self._model.check_bounds):
            return None
        [holds] = self._evaluate([pt.all(node.inputs[1:]) for node in checks], [point])
        failed = [node for node, does_hold in zip(checks, holds, strict=True) if not does_hold]
        if not failed:
            return None
        names = self._names_in(failed[-1].inputs[1:])
        source = f" That depends on {listing(names)}." if names else ""
        condition = failed[-1].op.msg
        return Reason(
            f"A parameter of {self.name!r} is invalid: PyMC requires {condition!r}.{source}",
            "Keep it valid by its prior, or by a link such as exp or the logistic.",
        )

    def _zero_density(self, point: Point) -> Reason | None:
        """Look for a condition, such as that of a support, that sets the term to minus infinity."""
        chosen = []
        for node in (v.owner for v in ancestors([self._logp]) if v.owner):
            if _kind(node) == "Switch":
                condition, if_true, if_false = node.inputs
                branches = ((pt.neq(condition, 0), if_true), (pt.eq(condition, 0), if_false))
                chosen += [is_taken.any() for is_taken, x in branches if _is_minus_infinity(x)]
        [[logp, *are_chosen]] = self._evaluate([self._logp, *chosen], [point])
        if np.isnan(logp).any() or not any(are_chosen):
            return None
        if self._part in self._model.observed_RVs:
            return Reason(
                f"Some data of {self.name!r} lie outside the support of its distribution."
                + self._failing_observation(point),
                "Correct the data or the distribution. If the support depends on parameters, give "
                "those priors or initvals with which it covers the data.",
            )
        what = "its condition" if self._part in self._model.potentials else "its support"
        cause = f"The initial values lie outside what {self.name!r} allows by {what}."
        return Reason(cause, "Give initvals inside it, or declare the bound in a prior.")

    def _failing_observation(self, point: Point) -> str:
        """Give a sentence on the first observation whose density is not finite, if there is one."""
        if self._is_of_gradient or self._part not in self._model.observed_RVs:
            return ""
        observed = graphs.tensor(self._model.rvs_to_values[self._part])
        [[logp, values]] = self._evaluate([self._as_compiled(self._logp), observed], [point])
        failing = np.argwhere(~np.isfinite(logp))
        if logp.shape != values.shape or not 0 < len(failing) < logp.size:
            return ""
        first = failing[0].tolist()
        return (
            f" This concerns {len(failing):,} of its {logp.size:,} observations, of which the "
            f"first is {values[tuple(first)]:g}, at index {first}."
        )


def _kind(node: Any) -> str:
    """Name a node's operation on single elements."""
    return type(getattr(node.op, "scalar_op", None)).__name__


def _array(data: Any) -> Any:
    """Give the real numbers that a constant or a shared variable holds; else None."""
    values = None
    if isinstance(data, SharedVariable):
        values = data.get_value(borrow=True)
    elif isinstance(data, Constant):
        values = data.data
    return values if isinstance(values, np.ndarray) and values.dtype.kind == "f" else None


def _constant(value: Any) -> Any:
    """Give the number that an expression has everywhere; None if it is not such a constant."""
    number = pt.get_underlying_scalar_constant_value(value, raise_not_constant=False)
    return number if isinstance(number, np.ndarray | np.generic) else None


def _is_whole_power(node: Any) -> bool:
    """Tell a square or the like, which is smooth everywhere."""
    exponent = _constant(node.inputs[1]) if _kind(node) == "Pow" else None
    return exponent is not None and exponent >= 1 and exponent % 1 == 0


def _is_minus_infinity(value: Any) -> bool:
    return bool(_constant(value) == -np.inf)


def _with_harmless(logp: Any, places: Mapping[Any, int], singularity: Singularity) -> Any:
    """Copy a graph, in which some nodes get a harmless operand wherever theirs is singular."""
    copies: dict[Any, Any] = {}
    for node in FunctionGraph(outputs=[logp], clone=False).toposort():
        inputs = [copies.get(value, value) for value in node.inputs]
        if node in places:
            operand = inputs[places[node]]
            harmless = np.array(HARMLESS, dtype=node.outputs[0].dtype)
            inputs[places[node]] = pt.switch(singularity.is_met(operand), harmless, operand)
        new = node.clone_with_new_inputs(inputs, strict=False)
        copies.update(zip(node.outputs, new.outputs, strict=True))
    return copies[logp]
