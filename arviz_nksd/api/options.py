"""The options that all functions on traces share: typed, defaulted and documented once."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial, wraps
from typing import Any, Literal, TypedDict, TypeVar, cast

from numpy.typing import ArrayLike

from arviz_nksd.adapters.load import Request
from arviz_nksd.evidence.gather import Needs
from arviz_nksd.evidence.moves import DEFAULT_SEARCH
from arviz_nksd.evidence.stein import DEFAULT_ALPHA, Settings
from arviz_nksd.runtime.errors import NKSDError, require_between, require_count
from arviz_nksd.runtime.seeds import Seed
from arviz_nksd.values import Tolerance
from arviz_nksd.verdict.findings import Limits

__all__ = ["DEFAULT_ALPHA", "DEFAULT_SEARCH"]

Function = TypeVar("Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """The fields of `Request`, as keyword arguments."""

    var_names: str | Sequence[str] | None
    filter_vars: Literal["like", "regex"] | None
    coords: Mapping[str, Any] | None
    group: str
    sample_dims: str | Sequence[str] | None
    log_weights: str | ArrayLike | Literal[False] | None
    check_model: bool
    random_seed: Seed
    progressbar: bool


_DOCS = {
    "inputs": """\
idata : InferenceData, DataTree, Dataset, CmdStanPy or PyStan fit, paths, array or dict of arrays
    The trace. Arrays are shaped as for `from_arrays`. It may be backed by Dask. A path, a pattern
    or a list of them names CmdStan's CSV files: its ordinary output, or its diagnostic files.
model : PyMC, Bambi or PyStan model, NumPyroModel, StanModel or Density, optional
    Or a model of pymc-marketing, a ``ModelBuilder``, or an experiment or model of CausalPy.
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
log_weights : str, array_like or False, optional
    Log importance weights: the name of a variable of the trace, or one for each chain and draw.
    The default is any weights that the trace holds, and False ignores those.
check_model : bool, default True
    Refuse a model whose log density is not the one that the trace recorded. If its data have
    changed since sampling, use the trace's. With False, the model is taken as it is now.
random_seed : int, Generator or None, default 0
    Seed for the landmarks, the bootstrap, the moves and the hunt.
    The same seed gives the same result, in every function.
progressbar : bool, default True
    Show progress once a step has taken two seconds.""",
}


def shared_options(function: Function) -> Function:
    """Spell out ``**options`` in the signature and docstring, and refuse any other keyword."""
    signature = inspect.signature(function)
    named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    shared = [keyword(f.name, default=f.default, annotation=f.type) for f in fields(Request)]
    signature = signature.replace(parameters=named + shared)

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


def read_limits(max_rhat: Any, min_ess: Any, max_divergences: Any, tolerance: Any = None) -> Limits:
    """Check the options that say what the user accepts."""
    if max_rhat is not None:
        require_between("max_rhat", max_rhat, 1)
    if min_ess not in (None, 0):
        require_between("min_ess", min_ess, 0)
    if max_divergences is not None:
        require_count("max_divergences", max_divergences, least=0)
    if tolerance is None:
        return Limits(max_rhat, min_ess, max_divergences)
    bounds = tolerance if isinstance(tolerance, tuple | list) else (tolerance, tolerance)
    if len(bounds) != 2:
        raise NKSDError(f"tolerance must be a number or a (mean, sd) pair; got {tolerance!r}.")
    for bound in bounds:
        require_between("tolerance", bound, 0)
    return Limits(max_rhat, min_ess, max_divergences, Tolerance(*bounds))


def needs_of(limits: Limits, test: Settings | None, search: int) -> Needs:
    """Ask for the evidence that `limits` can be applied to."""
    mixing = {"r_hat": limits.max_rhat, "ess": limits.min_ess}
    return Needs(
        test=test,
        search=search,
        tolerance=limits.tolerance,
        mixing={name: limit for name, limit in mixing.items() if limit is not None},
        divergences=limits.max_divergences is not None,
    )
