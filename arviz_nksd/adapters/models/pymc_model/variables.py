"""A model's free variables, and the space in which each is tested."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions import transforms
from pymc.logprob.transforms import IntervalTransform
from pymc.util import UNSET
from pytensor.tensor import TensorVariable

from arviz_nksd.adapters.models.interface import DISCRETE, HARD_BOUNDS
from arviz_nksd.adapters.traces.layout import Declaration, Layout


class FreeVariable(NamedTuple):
    """A free random variable."""

    rv: Any
    transform: Any
    """The map to the space in which the variable is tested or held fixed; None if there is none."""
    added: bool
    """Whether `transform` is ours. The model's own value is then the variable itself."""
    left_out: str | None
    """Why the variable is held fixed instead of tested."""

    @property
    def name(self) -> str:
        """The variable's name in the trace."""
        return str(self.rv.name)

    @property
    def value_name(self) -> str:
        """The variable's name in unconstrained space."""
        return self.name if self.transform is None else f"{self.name}_{self.transform.name}__"


def free_variables(model: pm.Model) -> list[FreeVariable]:
    """List the free variables, the tested ones first."""
    variables = [describe(model, rv) for rv in model.free_RVs]
    return sorted(variables, key=lambda free: free.left_out is not None)


def describe(model: pm.Model, rv: Any) -> FreeVariable:
    """Choose the space in which a free variable is tested."""
    declared = model.rvs_to_transforms[rv]
    if np.dtype(rv.dtype).kind != "f":
        return FreeVariable(rv, declared, added=False, left_out=DISCRETE)
    if any(base.__name__ == "BARTRV" for base in type(rv.owner.op).__mro__):
        reason = "a BART variable, whose prior has no density"
        return FreeVariable(rv, declared, added=False, left_out=reason)
    transform = _default_transform(rv) if declared is None else declared
    if getattr(transform, "name", None) == "circular":
        # PyMC unrolls the circle into a periodic density. Cutting it open gives a proper one.
        interval = named_dims_module().interval if has_named_dims(rv) else transforms.Interval
        transform = interval(-np.pi, np.pi)
    if type(rv.owner.op).__name__ == "LKJCorrRV" and isinstance(transform, IntervalTransform):
        return FreeVariable(rv, declared, added=False, left_out=HARD_BOUNDS)
    return FreeVariable(rv, transform, added=transform is not declared, left_out=None)


def _default_transform(rv: Any) -> Any:
    if not isinstance(rv, TensorVariable):
        return named_dims_module().default_transform(rv)
    if type(rv.owner.op).__name__ == "LogitNormal":  # PyMC leaves its bounds to the sampler.
        return transforms.logodds
    scratch = pm.Model(model=None)
    scratch.create_value_var(rv, default_transform=UNSET, transform=UNSET)
    return scratch.rvs_to_transforms[rv]


def named_dims_module() -> Any:
    """Import ``pymc.dims`` only for a model that uses it, since the import can warn."""
    from arviz_nksd.adapters.models.pymc_model import named_dims

    return named_dims


def has_named_dims(value: Any) -> bool:
    """Tell whether an expression has the named dimensions of ``pymc.dims``."""
    return hasattr(value.type, "dims")


def aligned(value: Any, dims: Sequence[str]) -> TensorVariable:
    """Turn an expression with named dimensions into a tensor with an axis for each of `dims`."""
    order = [value.dims.index(dim) if dim in value.dims else "x" for dim in dims]
    return value.values.dimshuffle(order)


def copyable(model: pm.Model) -> pm.Model:
    """Give a shallow copy of a model without its initial values, which PyMC refuses to copy."""
    shallow = object.__new__(type(model))
    observed = list(dict.fromkeys(model.observed_RVs))
    vars(shallow).update(vars(model), rvs_to_initial_values={}, observed_RVs=observed)
    return shallow


def precision(variables: list[FreeVariable]) -> float:
    """Give the relative precision of the least precise continuous variable."""
    dtypes = [np.dtype(float), *(np.dtype(free.rv.dtype) for free in variables)]
    return float(max(np.finfo(dtype).eps for dtype in dtypes if dtype.kind == "f"))


def declarations(model: pm.Model) -> dict[str, Declaration]:
    """Give the dims of those free variables and Deterministics that declare any."""
    declared = {}
    for rv in (*model.free_RVs, *model.deterministics):
        dims = tuple(model.named_vars_to_dims.get(rv.name, ()))
        is_named = not isinstance(rv, TensorVariable)
        if (dims and all(dims)) or is_named:  # A random variable cannot take None for a dim.
            has_coords = all(model.coords.get(dim) is not None for dim in dims)
            declared[rv.name] = Declaration(dims, has_coords, is_named)
    return declared


def model_layout(model: pm.Model, name: str, shape: tuple[int, ...]) -> Layout:
    """Give the dimensions and labels that the model declares for a variable."""
    plain = Layout.plain(name, shape)
    dims = list(plain.dims)
    coords = list(plain.coords)
    for axis, dim in enumerate(tuple(model.named_vars_to_dims.get(name, ()))[: len(shape)]):
        if dim is not None and dim not in dims:
            dims[axis] = dim
            labels = model.coords.get(dim)
            if labels is not None and len(labels) == shape[axis]:
                coords[axis] = pd.Index(labels, tupleize_cols=False)
    return Layout(tuple(dims), tuple(coords))
