"""The options that all functions on traces share: typed, defaulted and documented once."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import wraps
from typing import Any, Literal, TypedDict, TypeVar, cast

from arviz_nksd.adapters.load import Request
from arviz_nksd.runtime.arrays import Seed

Function = TypeVar("Function", bound=Callable[..., Any])

DEFAULT_ALPHA = 0.01


class Options(TypedDict, total=False):
    """The fields of `Request`, as keyword arguments."""

    var_names: str | Sequence[str] | None
    filter_vars: Literal["like", "regex"] | None
    coords: Mapping[str, Any] | None
    group: str
    sample_dims: str | Sequence[str] | None
    check_model: bool
    random_seed: Seed
    progressbar: bool


_DOCS = {
    "inputs": """\
idata : InferenceData, DataTree, PyStan fit, array or dict of arrays
    The trace. Arrays are shaped as for `from_arrays`. It may be backed by Dask.
model : PyMC, Bambi or PyStan model, NumPyroModel or Density, optional
    The default is the scores stored in `idata`, else the enclosing ``with model:`` block.""",
    "options": """\
var_names : str or list of str, optional
    Free variables to test. Prefix a name with ``~`` to leave it out.
filter_vars : {None, "like", "regex"}, optional
    Read `var_names` as whole names, as substrings, or as regular expressions.
coords : dict, optional
    Labels to keep along any dimension, chain and draw included.
group : str, default "posterior"
    The group that holds the draws.
sample_dims : str or sequence of str, optional
    The chain and draw dimensions, in that order, or one dimension for a single chain. The
    default is ``("chain", "draw")``.
check_model : bool, default True
    Refuse a model whose data or log density differ from those that the trace recorded.
random_seed : int, Generator or None, default 0
    Seed for the landmarks and the bootstrap. The same seed gives the same result.
progressbar : bool, default True
    Show progress once a step has taken two seconds.""",
}


def shared_options(function: Function) -> Function:
    """Spell out ``**options`` in the signature and docstring, and refuse any other keyword."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [
        inspect.Parameter(
            f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=f.type
        )
        for f in fields(Request)
    ]
    signature = signature.replace(parameters=own + shared)

    @wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{function.__name__}(): {error}") from None
        return function(*args, **kwargs)

    checked.__doc__ = inspect.cleandoc(function.__doc__ or "")
    for name, text in _DOCS.items():
        checked.__doc__ = checked.__doc__.replace(f"{{{name}}}", text)
    checked.__signature__ = signature  # type: ignore[attr-defined]
    return cast(Function, checked)
