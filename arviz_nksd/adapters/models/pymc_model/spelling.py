"""The arguments of a PyMC model's distributions as code, for the lines that a report prints."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc

from arviz_nksd.adapters.models.pymc_model.effect_families import family_of

Formula = tuple[str, ...]
"""Code with a pair of braces for each of the model's variables, and then their names. It is empty
for an expression that is more than simple arithmetic."""

OPERATORS = {"Add": " + ", "Sub": " - ", "Mul": " * ", "TrueDiv": " / ", "Pow": " ** "}
FUNCTIONS = {"Sqrt": "({} ** 0.5)", "Reciprocal": "(1 / {})", "Exp": "pm.math.exp({})"}
"""These two are the arithmetic that printed code may hold."""


def spelled_arguments(model: pm.Model, name: str) -> dict[str, Formula]:
    """Spell the arguments of a variable's prior."""
    family = family_of(model[name])
    arguments = family.arguments(model[name]) if family else {}
    return {key: spelled(model, value) for key, value in arguments.items()}


def spelled(
    model: pm.Model, value: Any, is_operand: bool = False, keeps_shape: bool = False
) -> Formula:
    """Write an expression in the model's names.

    An operand gets the brackets that it needs. Unless it `keeps_shape`, an array that repeats one
    value is written as that value.
    """
    if value is None:
        return ()
    if isinstance(value, int):
        return (str(value),)
    if model.named_vars.get(value.name) is value:
        return ("{}", value.name)
    if isinstance(value, Constant):
        numbers = np.ravel(value.data).tolist()
        count = len(numbers) if keeps_shape else len(set(numbers))
        return (str(numbers[0]),) if count == 1 and numbers[0] >= 0 else ()
    if value.owner is None:
        return ()
    inner = _unwrapped(value, keeps_shape)
    if inner is not None:
        return spelled(model, inner, is_operand, keeps_shape)

    kind = _kind(value)
    is_plain_tensor = isinstance(value, pt.TensorVariable)  # pm.math takes no named dimensions.
    if kind not in OPERATORS | FUNCTIONS or (kind == "Exp" and not is_plain_tensor):
        return ()
    operands = [spelled(model, operand, True, keeps_shape) for operand in value.owner.inputs]
    if not all(operands):
        return ()
    codes = [operand[0] for operand in operands]
    if kind in FUNCTIONS:
        code = FUNCTIONS[kind].format(*codes)
    elif kind == "Mul" and not is_operand:
        code = OPERATORS[kind].join(codes)
    else:
        code = f"({OPERATORS[kind].join(codes)})"
    return (code, *(name for operand in operands for name in operand[1:]))


def _kind(value: Any) -> str:
    """Name the operation on single elements that gives a value."""
    return type(getattr(value.owner.op, "scalar_op", None)).__name__ if value.owner else ""


def _unwrapped(value: Any, keeps_shape: bool) -> Any:
    """Give the expression inside one that PyMC or PyTensor put round it; None if there is none."""
    op = value.owner.op
    kind = _kind(value)
    inputs = value.owner.inputs
    is_padding = getattr(op, "is_left_expand_dims", False)
    if kind == "Cast" or is_padding or isinstance(op, CheckAndRaise):
        return inputs[0]
    if kind == "Reciprocal" and _kind(inputs[0]) == "Reciprocal":
        return inputs[0].owner.inputs[0]
    if keeps_shape:
        return None
    if kind == "Second":  # This is how PyTensor broadcasts.
        return inputs[1]
    return inputs[0] if isinstance(op, Alloc) else None
